//! The history of every table: when it existed, and between which logseqs it had each part.
//!
//! A name can be dropped and used again. Each *incarnation* is one table, from its creation until it is dropped or
//! replaced.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;

use super::{Part, part_id, schema};
use crate::format::{TableEdit, TableIncarnation};
use crate::{Logseq, Result, StoreError};

#[derive(Clone, Debug)]
struct Incarnation {
    schema: SchemaRef,
    encoded_schema: Bytes,
    began: u64,
    ended: Option<u64>,
    parts: Vec<Arc<Part>>,
}

/// For each table name, every table that has had that name, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tables(Arc<BTreeMap<String, Arc<Vec<Incarnation>>>>);

impl Tables {
    pub(crate) fn from_format(incarnations: Vec<TableIncarnation>) -> Result<Self> {
        let mut tables = Self::default();
        for TableIncarnation { name, schema, began, ended, parts } in incarnations {
            let parts = parts.into_iter().map(Arc::new).collect();
            tables.incarnations_mut(&name).push(Incarnation {
                schema: schema::decode(&schema)?,
                encoded_schema: schema,
                began,
                ended,
                parts,
            });
        }
        Ok(tables)
    }

    pub(crate) fn to_format(&self) -> Vec<TableIncarnation> {
        let incarnations = self
            .0
            .iter()
            .flat_map(|(name, incarnations)| incarnations.iter().map(move |incarnation| (name, incarnation)));
        let to_format = |(name, incarnation): (&String, &Incarnation)| TableIncarnation {
            name: name.clone(),
            schema: incarnation.encoded_schema.clone(),
            began: incarnation.began,
            ended: incarnation.ended,
            parts: incarnation.parts.iter().map(|part| Part::clone(part)).collect(),
        };
        incarnations.map(to_format).collect()
    }

    fn incarnations_mut(&mut self, name: &str) -> &mut Vec<Incarnation> {
        Arc::make_mut(Arc::make_mut(&mut self.0).entry(name.to_owned()).or_default())
    }

    pub(crate) fn apply(&mut self, edit: &TableEdit, logseq: u64) -> Result<()> {
        let incarnations = self.incarnations_mut(&edit.name);
        if let Some(incarnation) = incarnations.last_mut().filter(|incarnation| incarnation.ended.is_none()) {
            let goes = |part: &&mut Arc<Part>| {
                part.removed.is_none() && (edit.ends || edit.removed.binary_search(&part.number).is_ok())
            };
            incarnation.parts.iter_mut().filter(goes).for_each(|part| Arc::make_mut(part).removed = Some(logseq));
            incarnation.ended = edit.ends.then_some(logseq);
        }
        if let Some(encoded) = &edit.begins {
            incarnations.push(Incarnation {
                schema: schema::decode(encoded)?,
                encoded_schema: encoded.clone(),
                began: logseq,
                ended: None,
                parts: Vec::new(),
            });
        }
        match incarnations.last_mut().filter(|incarnation| incarnation.ended.is_none()) {
            Some(incarnation) => {
                incarnation.parts.extend(edit.added.iter().map(|part| Arc::new(Part { added: logseq, ..part.clone() })))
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

    fn incarnation_at(&self, name: &str, Logseq(at): Logseq) -> Option<&Incarnation> {
        self.0.get(name)?.iter().rfind(|incarnation| spans(incarnation.began, incarnation.ended, at))
    }

    pub(crate) fn schema_at(&self, name: &str, at: Logseq) -> Option<&SchemaRef> {
        self.incarnation_at(name, at).map(|incarnation| &incarnation.schema)
    }

    pub(crate) fn at(&self, name: &str, at: Logseq) -> Option<(SchemaRef, Vec<Arc<Part>>)> {
        let incarnation = self.incarnation_at(name, at)?;
        let parts = incarnation.parts.iter().filter(|part| spans(part.added, part.removed, at.0));
        Some((Arc::clone(&incarnation.schema), parts.cloned().collect()))
    }

    /// Whether a commit after `snapshot` has created, dropped, replaced or changed a table of this name.
    pub(crate) fn has_changed_since(&self, name: &str, Logseq(snapshot): Logseq) -> bool {
        let is_later = |from: u64, until: Option<u64>| until.unwrap_or(from) > snapshot;
        self.0.get(name).and_then(|incarnations| incarnations.last()).is_some_and(|incarnation| {
            is_later(incarnation.began, incarnation.ended)
                || incarnation.parts.iter().rev().any(|part| is_later(part.added, part.removed))
        })
    }

    fn parts_of(&self, name: &str) -> impl DoubleEndedIterator<Item = &Arc<Part>> {
        self.0
            .get(name)
            .into_iter()
            .flat_map(|incarnations| incarnations.iter())
            .flat_map(|incarnation| &incarnation.parts)
    }

    pub(crate) fn next_number(&self, name: &str) -> u64 {
        self.parts_of(name).next_back().map_or(1, |part| part.number + 1)
    }

    pub(crate) fn all_parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.0.values().flat_map(|incarnations| incarnations.iter()).flat_map(|incarnation| &incarnation.parts)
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
