//! The conditions that a record must meet: an operator's `constraints`, with type names resolved to numeric ids, and
//! optionally that the record is visible at a snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::RangeInclusive;

use arrow::datatypes::{DataType, Schema};
use backsight_functions::expr::Formula;
use backsight_proto::{Constraints, type_ref};
use backsight_runtime::{Result, refuse};
use backsight_scan::PART_LOGSEQ;
use backsight_store::{Column, Family, Filter, Logseq, Snapshot, TypeRef, TypeTag};
use itertools::Itertools;

/// A conjunction of conditions. An empty set of allowed values here matches no row. That differs from a plan's
/// `constraints`, where an empty list matches every row.
#[derive(Clone, Debug)]
pub struct Predicate {
    /// The snapshot at which a record must be visible.
    pub visible_at: Option<Logseq>,
    /// The record's logseq must be in this range.
    pub logseqs: RangeInclusive<Logseq>,
    /// The column that holds a row's logseq. It varies because a table may have its own column named `logseq`.
    pub logseq_column: &'static str,
    /// For each column that holds a type, the numeric ids (tags) of the types allowed.
    pub tags: BTreeMap<Column, BTreeSet<TypeTag>>,
    /// The allowed values of each text column.
    pub texts: BTreeMap<Column, BTreeSet<String>>,
    /// An expression that must be true.
    pub condition: Option<Formula>,
}

impl Default for Predicate {
    fn default() -> Self {
        Self {
            visible_at: None,
            logseqs: Logseq(0)..=Logseq::NEVER,
            logseq_column: Column::Logseq.name(),
            tags: BTreeMap::new(),
            texts: BTreeMap::new(),
            condition: None,
        }
    }
}

impl Predicate {
    /// Parses constraints on the columns of `input`. Type names are looked up in the snapshot `at`.
    pub fn parse(
        constraints: &Constraints,
        input: &Schema,
        (snapshot, at): (&Snapshot, Logseq),
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        if let Some(kind) = constraints.kind.iter().find(|kind| !["artifact", "edge"].contains(&kind.as_str())) {
            refuse!("a `kind` is artifact or edge, not `{kind}`");
        }
        let mut predicate = Self::up_to(Logseq::NEVER, input);
        let bound = |logseq: u64| Logseq(logseq).min(Logseq::NEVER);
        predicate.logseqs =
            bound(constraints.logseq_min.unwrap_or(0))..=bound(constraints.logseq_max.unwrap_or(u64::MAX));
        for (column, values) in [
            (Column::Kind, &constraints.kind),
            (Column::ArtifactId, &constraints.artifact_id),
            (Column::TgkEdgeId, &constraints.tgk_edge_id),
            (Column::FromNode, &constraints.from_node),
            (Column::ToNode, &constraints.to_node),
            (Column::Role, &constraints.role),
            (Column::NodeId, &constraints.node_id),
        ] {
            predicate.texts.extend((!values.is_empty()).then(|| (column, values.iter().cloned().collect())));
        }
        for (column, types) in [(Column::TypeTag, &constraints.type_tag), (Column::EdgeType, &constraints.edge_type)] {
            for given in types {
                let tag = match &given.value {
                    None => refuse!("a type in `{}` has neither a tag nor a name", column.name()),
                    Some(type_ref::Value::Tag(tag)) => Some(TypeTag(*tag)),
                    Some(type_ref::Value::Name(text)) => match TypeRef::parse(text)? {
                        TypeRef::Tag(tag) => Some(tag),
                        TypeRef::Name(name) => snapshot.tag_of(name, at).or_else(|| {
                            warnings.push(format!("there is no type `{name}` at snapshot {at}, so it matches nothing"));
                            None
                        }),
                    },
                };
                predicate.tags.entry(column).or_default().extend(tag);
            }
        }
        if let Some(text) = &constraints.r#where {
            let condition = Formula::parse(text, input).map_err(|error| error.at("where"))?;
            if *condition.field.data_type() != DataType::Boolean {
                refuse!("where: `{text:.200}` is {}, not a condition", condition.field.data_type());
            }
            predicate.condition = Some(condition);
        }
        Ok(predicate)
    }

    pub(crate) fn visible_at(at: Logseq) -> Self {
        Self { visible_at: Some(at), ..Self::default() }
    }

    pub(crate) fn up_to(at: Logseq, input: &Schema) -> Self {
        let logseq_column =
            if input.column_with_name(PART_LOGSEQ).is_some() { PART_LOGSEQ } else { Column::Logseq.name() };
        Self { logseqs: Logseq(0)..=at, logseq_column, ..Self::default() }
    }

    pub(crate) fn of_kind(kind: &str) -> Self {
        Self { texts: [(Column::Kind, [kind.to_owned()].into())].into(), ..Self::default() }
    }

    pub(crate) fn has_logseq_bounds(&self) -> bool {
        self.logseqs != (Logseq(0)..=Logseq::NEVER)
    }

    pub(crate) fn passes_everything(&self) -> bool {
        self.columns().is_empty() && self.condition.is_none()
    }

    /// The columns that the predicate reads.
    pub(crate) fn columns(&self) -> Vec<String> {
        let visibility = self.visible_at.iter().flat_map(|_| [Column::Logseq, Column::Tombstone, Column::Until]);
        let listed = self.tags.keys().chain(self.texts.keys()).copied();
        let names =
            visibility.chain(listed).map(Column::name).chain(self.has_logseq_bounds().then_some(self.logseq_column));
        names.map(str::to_owned).chain(self.condition.iter().flat_map(Formula::columns)).collect()
    }

    /// Adds to `self` each condition of `other` that the store can check during a scan, and returns the other
    /// conditions.
    pub(crate) fn absorb(&mut self, mut other: Self) -> Self {
        let rest = Self {
            texts: other.texts.remove_entry(&Column::TgkEdgeId).into_iter().collect(),
            condition: other.condition.take(),
            ..Self::default()
        };
        // A version is visible at both of two snapshots exactly when it is visible at the later snapshot and was
        // written no later than the earlier snapshot.
        let earlier = self.visible_at.zip(other.visible_at).map_or(Logseq::NEVER, |(a, b)| a.min(b));
        self.visible_at = self.visible_at.max(other.visible_at);
        let (mine, theirs) = (&self.logseqs, &other.logseqs);
        self.logseqs = *mine.start().max(theirs.start())..=earlier.min(*mine.end().min(theirs.end()));
        other
            .tags
            .into_iter()
            .for_each(|(column, set)| narrow(self.tags.entry(column).or_insert_with(|| set.clone()), &set));
        other
            .texts
            .into_iter()
            .for_each(|(column, set)| narrow(self.texts.entry(column).or_insert_with(|| set.clone()), &set));
        rest
    }

    /// Builds the store's filter for one kind of key (`family`), such as artifacts or edges. Returns `None` if no row
    /// of that kind can pass. `reached` says which end of an edge the `node_id` column holds: `from_node` or `to_node`.
    pub fn for_family(&self, family: Family, reached: Column) -> Option<Filter> {
        let is_edge = matches!(family, Family::Edges | Family::ReverseEdges);
        let mut filter = Filter { visible_at: self.visible_at, logseqs: self.logseqs.clone(), ..Filter::default() };
        for (column, tags) in &self.tags {
            filter.tags = Some(Some(tags.clone()).filter(|_| (*column == Column::EdgeType) == is_edge)?);
        }
        for (column, texts) in &self.texts {
            let set = match (*column, is_edge) {
                (Column::Kind, _) if texts.contains(if is_edge { "edge" } else { "artifact" }) => continue,
                (Column::ArtifactId | Column::NodeId, false) | (Column::FromNode, true) => &mut filter.from,
                (Column::NodeId, true) if reached == Column::FromNode => &mut filter.from,
                (Column::ToNode | Column::NodeId, true) => &mut filter.to,
                (Column::Role, true) => &mut filter.roles,
                _ => return None,
            };
            narrow(set.get_or_insert_with(|| texts.clone()), texts);
        }
        Some(filter)
    }
}

fn narrow<T: Ord>(set: &mut BTreeSet<T>, other: &BTreeSet<T>) {
    set.retain(|value| other.contains(value));
}

impl fmt::Display for Predicate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 5;

        let list = |column: &Column, values: Vec<String>, count: usize| {
            let more = if count > SHOWN { format!(" and {} more", count - SHOWN) } else { String::new() };
            format!("{} in [{}{more}]", column.name(), values.join(", "))
        };
        let first = *self.logseqs.start();
        let last = *self.logseqs.end();
        let mut parts = itertools::chain!(
            self.visible_at.map(|at| format!("visible at {at}")),
            (first > Logseq(0)).then(|| format!("logseq >= {first}")),
            (last < self.visible_at.unwrap_or(Logseq::NEVER)).then(|| format!("logseq <= {last}")),
            self.tags.iter().map(|(column, set)| list(
                column,
                set.iter().take(SHOWN).map(|tag| tag.0.to_string()).collect(),
                set.len()
            )),
            self.texts.iter().map(|(column, set)| list(
                column,
                set.iter().take(SHOWN).map(|text| format!("{text:?}")).collect(),
                set.len()
            )),
            self.condition.iter().map(|condition| format!("where {}", condition.name())),
        );
        formatter.write_str(&parts.join(", "))
    }
}
