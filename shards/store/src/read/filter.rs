//! The conditions that a scan checks itself, exactly, before it builds any column.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use backsight_key::record::{KeyKind, RecordKey};
use backsight_memory::unaccounted;
use itertools::Itertools;

use crate::cache::Names;
use crate::versions::Version;
use crate::{Family, Logseq, Result, TypeTag};

/// The conditions on the records that a scan emits. A record must meet all of them. A field that is `None` allows any
/// value, whereas an empty set allows none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    /// The record is visible at this snapshot.
    pub visible_at: Option<Logseq>,
    /// The record's logseq is in this range.
    pub logseqs: RangeInclusive<Logseq>,
    /// The record has one of these types. The tombstone of an artifact has no type.
    pub tags: Option<BTreeSet<TypeTag>>,
    /// The record is an artifact with one of these ids, or an edge that starts at one of these ids.
    pub from: Option<BTreeSet<String>>,
    /// The record is an edge to one of these nodes.
    pub to: Option<BTreeSet<String>>,
    /// The record is an edge with one of these roles.
    pub roles: Option<BTreeSet<String>>,
}

impl Default for Filter {
    fn default() -> Self {
        Self { visible_at: None, logseqs: Logseq(0)..=Logseq::NEVER, tags: None, from: None, to: None, roles: None }
    }
}

/// A [`Filter`] whose ids and roles have been translated to the numbers that one [`Reader`](crate::Reader) uses for
/// them.
#[derive(Debug)]
pub struct BoundFilter {
    pub(super) filter: Filter,
    /// The filter's sets as sorted numbers.
    pub(super) tags: Option<Vec<u32>>,
    pub(super) roles: Option<Vec<u32>>,
    from: Option<Vec<u32>>,
    to: Option<Vec<u32>>,
}

impl BoundFilter {
    pub(super) fn new(mut filter: Filter, snapshot: Logseq, names: &Names) -> Result<Self> {
        let last = snapshot.min(*filter.logseqs.end()).min(filter.visible_at.unwrap_or(snapshot));
        filter.logseqs = *filter.logseqs.start()..=last;
        let numbers = |set: &Option<BTreeSet<String>>| {
            let nodes = set.as_ref().map(|set| unaccounted(|| names.intern(&set.iter().collect_vec()))).transpose();
            nodes.map(|nodes| nodes.map(|nodes| nodes.iter().map(|node| node.0).sorted_unstable().collect()))
        };
        let tags = filter.tags.as_ref().map(|tags| tags.iter().map(|tag| tag.0).collect());
        Ok(Self {
            tags,
            roles: numbers(&filter.roles)?,
            from: numbers(&filter.from)?,
            to: numbers(&filter.to)?,
            filter,
        })
    }

    /// Returns the ids that the filter allows at each end of a row: first the end that `family` is keyed by (`to` for
    /// reverse edges, otherwise `from`), then the other end. `None` allows any id.
    pub(super) fn ends(&self, family: Family) -> [Option<&[u32]>; 2] {
        let from = self.from.as_deref();
        let to = self.to.as_deref();
        if family == Family::ReverseEdges { [to, from] } else { [from, to] }
    }

    /// Checks whether a version passes the filter. For an edge, `key` must be the forward key, which starts with
    /// `from`, even if the row is the edge's reverse copy.
    pub(super) fn passes(&self, version: &Version<'_>, key: &RecordKey<'_>) -> bool {
        let (filter, row) = (&self.filter, &version.row);
        let is_edge = key.kind != KeyKind::Artifact;
        let tag = if is_edge { Some(key.edge_type) } else { (!row.tombstone).then_some(row.type_tag) };
        let is_among = |set: &Option<BTreeSet<String>>, name: &[u8]| {
            set.as_ref().is_none_or(|set| str::from_utf8(name).is_ok_and(|name| set.contains(name)))
        };
        filter.logseqs.contains(&Logseq(row.logseq))
            && filter.visible_at.is_none_or(|at| version.is_visible_at(at.0))
            && self.tags.as_ref().is_none_or(|tags| tag.is_some_and(|tag| tags.binary_search(&tag).is_ok()))
            && is_among(&filter.from, &key.near)
            && is_among(&filter.to, &key.far)
            && is_among(&filter.roles, &key.role)
    }
}
