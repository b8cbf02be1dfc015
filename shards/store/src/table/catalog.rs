//! Every table that the log has known, with the logseqs between which each had each part.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;

use super::{Part, part_id, schema};
use crate::format::{TableEdit, TableLife};
use crate::{Logseq, Result, StoreError};

#[derive(Clone, Debug)]
struct Life {
    schema: SchemaRef,
    encoded_schema: Bytes,
    began: u64,
    ended: Option<u64>,
    parts: Vec<Arc<Part>>,
}

/// For each name, the tables that have had it, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tables(Arc<BTreeMap<String, Arc<Vec<Life>>>>);

impl Tables {
    pub(crate) fn from_format(lives: Vec<TableLife>) -> Result<Self> {
        let mut tables = Self::default();
        for TableLife { name, schema, began, ended, parts } in lives {
            let parts = parts.into_iter().map(Arc::new).collect();
            tables.lives_mut(&name).push(Life {
                schema: schema::decode(&schema)?,
                encoded_schema: schema,
                began,
                ended,
                parts,
            });
        }
        Ok(tables)
    }

    pub(crate) fn to_format(&self) -> Vec<TableLife> {
        let lives = self.0.iter().flat_map(|(name, lives)| lives.iter().map(move |life| (name, life)));
        let to_format = |(name, life): (&String, &Life)| TableLife {
            name: name.clone(),
            schema: life.encoded_schema.clone(),
            began: life.began,
            ended: life.ended,
            parts: life.parts.iter().map(|part| Part::clone(part)).collect(),
        };
        lives.map(to_format).collect()
    }

    fn lives_mut(&mut self, name: &str) -> &mut Vec<Life> {
        Arc::make_mut(Arc::make_mut(&mut self.0).entry(name.to_owned()).or_default())
    }

    pub(crate) fn apply(&mut self, edit: &TableEdit, logseq: u64) -> Result<()> {
        let lives = self.lives_mut(&edit.name);
        if let Some(life) = lives.last_mut().filter(|life| life.ended.is_none()) {
            let goes = |part: &&mut Arc<Part>| {
                part.removed.is_none() && (edit.ends || edit.removed.binary_search(&part.number).is_ok())
            };
            life.parts.iter_mut().filter(goes).for_each(|part| Arc::make_mut(part).removed = Some(logseq));
            life.ended = edit.ends.then_some(logseq);
        }
        if let Some(encoded) = &edit.begins {
            lives.push(Life {
                schema: schema::decode(encoded)?,
                encoded_schema: encoded.clone(),
                began: logseq,
                ended: None,
                parts: Vec::new(),
            });
        }
        match lives.last_mut().filter(|life| life.ended.is_none()) {
            Some(life) => {
                life.parts.extend(edit.added.iter().map(|part| Arc::new(Part { added: logseq, ..part.clone() })))
            }
            None if edit.added.is_empty() => {}
            None => {
                return Err(StoreError::damaged(
                    "the log",
                    format_args!("it adds parts to `{}`, which is no table", edit.name),
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    fn life_at(&self, name: &str, Logseq(at): Logseq) -> Option<&Life> {
        self.0.get(name)?.iter().rfind(|life| spans(life.began, life.ended, at))
    }

    pub(crate) fn schema_at(&self, name: &str, at: Logseq) -> Option<&SchemaRef> {
        self.life_at(name, at).map(|life| &life.schema)
    }

    pub(crate) fn at(&self, name: &str, at: Logseq) -> Option<(SchemaRef, Vec<Arc<Part>>)> {
        let life = self.life_at(name, at)?;
        let parts = life.parts.iter().filter(|part| spans(part.added, part.removed, at.0));
        Some((Arc::clone(&life.schema), parts.cloned().collect()))
    }

    /// Whether a commit after `snapshot` has made, ended or changed a table of this name.
    pub(crate) fn has_changed_since(&self, name: &str, Logseq(snapshot): Logseq) -> bool {
        let is_later = |from: u64, until: Option<u64>| until.unwrap_or(from) > snapshot;
        self.0.get(name).and_then(|lives| lives.last()).is_some_and(|life| {
            is_later(life.began, life.ended) || life.parts.iter().rev().any(|part| is_later(part.added, part.removed))
        })
    }

    fn parts_of(&self, name: &str) -> impl DoubleEndedIterator<Item = &Arc<Part>> {
        self.0.get(name).into_iter().flat_map(|lives| lives.iter()).flat_map(|life| &life.parts)
    }

    pub(crate) fn next_number(&self, name: &str) -> u64 {
        self.parts_of(name).next_back().map_or(1, |part| part.number + 1)
    }

    pub(crate) fn all_parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.0.values().flat_map(|lives| lives.iter()).flat_map(|life| &life.parts)
    }

    pub(crate) fn part_with_id(&self, id: &str) -> Option<Arc<Part>> {
        let (name, number) = id.strip_prefix("part:")?.rsplit_once(':')?;
        let number = number.parse().ok().filter(|number| part_id(name, *number) == id)?;
        self.parts_of(name).find(|part| part.number == number).cloned()
    }
}

fn spans(from: u64, until: Option<u64>, at: u64) -> bool {
    from <= at && until.is_none_or(|until| at < until)
}
