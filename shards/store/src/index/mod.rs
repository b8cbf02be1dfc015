//! Ordered indexes over the attributes of one type of artifact.
//!
//! An entry is a row like any other, with versions and tombstones, in the shard of its artifact. The entry holds a copy
//! of the artifact's attrs, so a scan of an index reads nothing else.

mod cast;
mod change;
mod component;
mod entries;
mod unique;

use std::collections::BTreeMap;
use std::ops::Bound;

use backsight_key::{Direction, IndexId, KeyRange, Value, entry_key};
pub use cast::{Cell, parse_time};
pub use component::{Component, ComponentType};
pub(crate) use entries::entries;
use itertools::Itertools;
use serde_json::value::RawValue;
pub(crate) use unique::check_unique;

use crate::format::IndexEntry;
use crate::{Logseq, Result, StoreError, TypeTag};

/// The definition of an index.
#[derive(Clone, Debug)]
pub struct Index {
    /// The index's id, which is never reused.
    pub id: IndexId,
    /// The index's name, which is unique within a snapshot.
    pub name: String,
    /// The type of the artifacts that it covers.
    pub type_tag: TypeTag,
    /// Whether visible artifacts must differ in at least one indexed value.
    pub unique: bool,
    /// The first snapshot in which the index exists.
    pub created: Logseq,
    /// The logseq of the commit that dropped the index, if it has been dropped.
    pub dropped: Option<Logseq>,
    components: Vec<Component>,
    directions: Vec<Direction>,
}

impl Index {
    pub(crate) fn from_format(entry: &IndexEntry) -> Result<Self> {
        let components = Component::parse_list(&entry.components)?;
        Ok(Self {
            id: IndexId(entry.id),
            name: entry.name.clone(),
            type_tag: TypeTag(entry.type_tag),
            unique: entry.unique,
            created: Logseq(entry.created),
            dropped: entry.dropped.map(Logseq),
            directions: components.iter().map(|component| component.direction).collect(),
            components,
        })
    }

    pub(crate) fn to_format(&self) -> IndexEntry {
        IndexEntry {
            id: self.id.0,
            name: self.name.clone(),
            type_tag: self.type_tag.0,
            components: self.on(),
            unique: self.unique,
            created: self.created.0,
            dropped: self.dropped.map(|logseq| logseq.0),
        }
    }

    /// The attributes that the index sorts by, as `backsight index create --on` takes them.
    pub fn on(&self) -> String {
        self.components.iter().join(",")
    }

    /// The attribute, type and direction of each component.
    pub fn components(&self) -> &[Component] {
        &self.components
    }

    /// The key range of the entries whose leading values equal `prefix`, and whose next value lies between the bounds.
    pub fn range(&self, prefix: &[Cell<'_>], lower: Bound<Cell<'_>>, upper: Bound<Cell<'_>>) -> Result<KeyRange> {
        let refused =
            |problem: &dyn std::fmt::Display| StoreError::Refused(format!("index `{}`: {problem}", self.name));
        let cast = |at: usize, cell: &Cell<'_>| match self.components.get(at) {
            Some(component) => component.cast(cell).map_err(|misfit| refused(&misfit)),
            None => Err(refused(&format!("the prefix and bounds go past its components, {}", self.on()))),
        };
        let values = prefix.iter().enumerate().map(|(at, cell)| cast(at, cell)).collect::<Result<Vec<_>>>()?;
        let bound = |bound: Bound<Cell<'_>>| match bound {
            Bound::Included(cell) => cast(prefix.len(), &cell).map(Bound::Included),
            Bound::Excluded(cell) => cast(prefix.len(), &cell).map(Bound::Excluded),
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        let (lower, upper) = (bound(lower)?, bound(upper)?);
        KeyRange::new(self.id, &self.directions, &values, lower.as_ref(), upper.as_ref())
            .map_err(|error| refused(&error))
    }

    /// The key of the entry for an artifact with these attrs.
    fn key_of(&self, id: &[u8], attrs: &[u8]) -> Result<Vec<u8>> {
        let id = String::from_utf8_lossy(id);
        let refused = |problem: &dyn std::fmt::Display| {
            StoreError::Refused(format!("artifact `{id}` does not fit index `{}`: {problem}", self.name))
        };
        let attrs = parse_attrs(attrs).map_err(|error| refused(&error))?;
        let cast = |component: &Component| match attrs.get(&component.attribute) {
            Some(json) => component.cast(&Cell::from_json(json.get())),
            None => Ok(Value::Null),
        };
        let values: Vec<_> = self.components.iter().map(cast).try_collect().map_err(|misfit| refused(&misfit))?;
        entry_key(self.id, &self.directions, &values, &id).map_err(|error| refused(&error))
    }

    /// Formats the indexed attributes in `attrs` for an error message.
    fn show(&self, attrs: &[u8]) -> String {
        let attrs = parse_attrs(attrs).unwrap_or_default();
        let names = self.components.iter().map(|component| &component.attribute);
        names.filter_map(|name| Some(format!("{name} = {:.80}", attrs.get(name)?.get()))).join(", ")
    }
}

fn parse_attrs(attrs: &[u8]) -> serde_json::Result<BTreeMap<String, &RawValue>> {
    if attrs.is_empty() { Ok(BTreeMap::new()) } else { serde_json::from_slice(attrs) }
}
