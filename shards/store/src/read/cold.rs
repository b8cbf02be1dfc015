//! Reads from the segments of a keyspace, in bounded memory whatever its size.
//!
//! Segments are in key order, but results are in *canonical order*: by logseq, then by key. So each row that passes the
//! filter is first *staged*: rewritten as a [`Row`] that the sorter will put in canonical order. The fields of a staged
//! row have different meanings:
//!
//! - `key` holds the logseq, followed by the record's key. For an edge, that is always the key that starts with `from`.
//! - `logseq` holds `until`, the logseq at which the next version replaced the row.
//! - `annex` holds the extra value that the scan needs for its output; see [`Extra`].

use std::sync::Arc;

use arrow::array::RecordBatch;
use backsight_key::record::{self, KeyKind, RecordKey};
use backsight_key::{Entry, KeyRange};
use itertools::Itertools;

use super::columns::{Layout, Records};
use super::{Access, BATCH_BYTES, BoundFilter, Column, Reader, Scan, Seeds};
use crate::contents::parse_ref;
use crate::format::ContentRef;
use crate::merge::SortedRows;
use crate::rows::{Row, RowBuffer};
use crate::segment::Fetch;
use crate::sort::{Sorted, Sorter};
use crate::versions::{NEVER, Steps, Version, Versions, all_keys, for_each_change};
use crate::{Family, Result};

const LOGSEQ_BYTES: usize = size_of::<u64>();

/// Says which extra value a scan carries with each row, in the row's `annex` field, until the output columns are built.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extra {
    Depth,
    IndexKey,
    /// The attrs that the record had before it changed. A marker byte comes first, so that empty attrs can be told
    /// apart from a record that did not exist before.
    PreviousAttrs,
}

struct Stager {
    bound_filter: Arc<BoundFilter>,
    family: Family,
    /// For paging: the sort key (logseq, then record key) of the last row of the previous page. Rows up to and
    /// including that key are skipped.
    after: Option<Vec<u8>>,
    key: Vec<u8>,
    /// A cursor over the shard's artifacts, set only when scanning a dropped index. Later commits do not update a
    /// dropped index, so the logseq at which an entry was replaced (`until`) is read from the entry's artifact instead.
    artifacts: Option<Versions>,
}

impl Stager {
    fn stage<'a>(&'a mut self, version: Version<'a>, extra: &'a [u8]) -> Result<Option<Row<'a>>> {
        let row = version.row;
        if self.bound_filter.filter.visible_at.is_some_and(|at| !version.is_visible_at(at.0)) {
            return Ok(None);
        }
        self.key.clear();
        self.key.extend_from_slice(&row.logseq.to_be_bytes());
        match self.family {
            Family::Artifacts | Family::Writes | Family::Edges => self.key.extend_from_slice(row.key),
            Family::Index(_) => record::write_artifact(&mut self.key, Entry::parse(row.key)?.artifact_id.as_bytes()),
            Family::ReverseEdges => {
                let key = record::parse(row.key)?;
                record::write_edge(&mut self.key, KeyKind::Edge, &key.far, key.edge_type, &key.near, &key.role);
            }
        }
        let passes = self.bound_filter.passes(&version, &record::parse(&self.key[LOGSEQ_BYTES..])?)
            && self.after.as_ref().is_none_or(|after| self.key > *after);
        let annex = if matches!(self.family, Family::Index(_)) { row.key } else { extra };
        let mut until = version.until;
        if let Some(artifacts) = self.artifacts.as_mut().filter(|_| passes && until == NEVER) {
            artifacts.seek_probe(&self.key[LOGSEQ_BYTES..])?;
            while let Some(artifact) = artifacts.next()? {
                until = if artifact.row.logseq == row.logseq { artifact.until } else { until };
            }
        }
        Ok(passes.then_some(Row { key: &self.key, logseq: until, annex, ..row }))
    }
}

/// A source of the rows that pass the scan's filter, in the key order of the segments, not yet sorted into result
/// order.
struct Unsorted {
    versions: Versions,
    stager: Stager,
    /// The artifact ids whose rows are still to be read, with the next one last. Each entry is the id's key prefix and
    /// its traversal depth, encoded as bytes.
    nodes: Vec<(Vec<u8>, Vec<u8>)>,
    depth: Vec<u8>,
}

impl Unsorted {
    /// Passes rows to `take` for as long as it returns true.
    fn feed(&mut self, mut take: impl FnMut(Row<'_>) -> Result<bool>) -> Result<()> {
        loop {
            while let Some(version) = self.versions.next()? {
                if let Some(row) = self.stager.stage(version, &self.depth)?
                    && !take(row)?
                {
                    return Ok(());
                }
            }
            let Some((prefix, depth)) = self.nodes.pop() else { return Ok(()) };
            self.versions.seek_probe(&prefix)?;
            self.depth = depth;
        }
    }
}

enum Staged {
    Unsorted(Box<Unsorted>),
    Sorted(Sorted),
}

/// A scan of segments. Its calls block.
pub(super) struct Cold {
    staged: Staged,
    extra: Extra,
}

impl Cold {
    pub(super) fn open(reader: &Reader, scan: &Scan, seeds: Option<&Seeds>, fetch: &Fetch) -> Result<Self> {
        let family = scan.keyspace.family;
        let runs = reader.snapshot.manifest.runs(scan.keyspace);
        let sizes = &reader.snapshot.backend().settings.sizes;
        // A query may sort all its shards at once, so divide the memory budget among the shards.
        let mut sorter = Sorter::new(sizes.sort_bytes * 4 / reader.snapshot.shards().get().max(4) as usize);
        // Read up to the reader's snapshot, even beyond the scan's range of logseqs. Some operators need `until`, the
        // logseq at which a row was replaced, and only the later rows reveal it.
        let logseqs = scan.bound_filter.filter.logseqs.start().0..=reader.snapshot.logseq().0;
        let is_dropped = matches!(family, Family::Index(id) if reader.snapshot.indexes().all(|index| index.id != id));
        let artifacts = (is_dropped && scan.columns.contains(&Column::Until)).then(|| {
            let runs = reader.snapshot.manifest.runs(Family::Artifacts.in_shard(scan.keyspace.shard));
            Versions::new(runs, fetch, logseqs.clone(), false)
        });
        let bound_filter = Arc::clone(&scan.bound_filter);
        let after = scan.after.clone();
        let mut stager = Stager { bound_filter, family, after, key: Vec::new(), artifacts };
        let (backward, keys) = match &scan.access {
            Access::ChangesSince(since) => {
                let older = Versions::new(runs, fetch, 0..=since.0, false);
                let newer = Versions::all(runs, fetch, since.next().0..=*logseqs.end())?;
                stage_changes(older, newer, &mut stager, &mut sorter)?;
                return Ok(Self { staged: Staged::Sorted(sorter.finish()?), extra: Extra::PreviousAttrs });
            }
            Access::Range { keys, descending } => (*descending, resume(keys, *descending, stager.after.take())),
            Access::All | Access::Seeds(_) => (false, all_keys()),
        };

        let mut versions = Versions::new(runs, fetch, logseqs, backward);
        let nodes = match seeds {
            Some(seeds) => prefixes(reader, family, seeds),
            None => versions.seek(&keys, None).map(|()| Vec::new())?,
        };
        let mut unsorted = Box::new(Unsorted { versions, stager, nodes, depth: Vec::new() });
        if let Family::Index(_) = family {
            return Ok(Self { staged: Staged::Unsorted(unsorted), extra: Extra::IndexKey });
        }
        if !scan.ordered {
            return Ok(Self { staged: Staged::Unsorted(unsorted), extra: Extra::Depth });
        }
        unsorted.feed(|row| sorter.push(row).map(|()| true))?;
        Ok(Self { staged: Staged::Sorted(sorter.finish()?), extra: Extra::Depth })
    }

    pub(super) fn next(&mut self, layout: &Layout, most_rows: usize) -> Result<Option<RecordBatch>> {
        let mut rows = RowBuffer::default();
        let mut take = |row: Row<'_>| {
            rows.push(row);
            rows.len() < most_rows && rows.data_bytes() < BATCH_BYTES
        };
        match &mut self.staged {
            Staged::Unsorted(unsorted) => unsorted.feed(|row| Ok(take(row)))?,
            Staged::Sorted(sorted) => {
                while let Some(has_room) = sorted.row().map(&mut take) {
                    sorted.advance()?;
                    if !has_room {
                        break;
                    }
                }
            }
        }
        let keys = rows.iter().map(|row| record::parse(&row.key[LOGSEQ_BYTES..])).try_collect()?;
        (!rows.is_empty()).then(|| layout.batch(&Parsed { rows: &rows, keys, extra: self.extra })).transpose()
    }
}

fn resume(keys: &KeyRange, descending: bool, after: Option<Vec<u8>>) -> KeyRange {
    match after {
        Some(key) if descending => keys.clone().before(&key),
        Some(key) => keys.clone().after(&key),
        None => keys.clone(),
    }
}

/// Returns the key prefix and the encoded traversal depth of each id in `seeds`. The list is in descending key order,
/// so that popping from its end visits the keys in order and reads each segment once.
fn prefixes(reader: &Reader, family: Family, seeds: &Seeds) -> Vec<(Vec<u8>, Vec<u8>)> {
    let lookup = reader.generation.names.read();
    let visit = |(at, node)| {
        let mut prefix = Vec::new();
        record::write_node_prefix(&mut prefix, family.key_kind(), lookup.of(node));
        (prefix, seeds.depths.get(at).map_or_else(Vec::new, |depth: &u32| depth.to_le_bytes().to_vec()))
    };
    seeds.nodes.iter().copied().enumerate().map(visit).sorted_unstable().rev().collect()
}

/// Adds to `sorter` one row for each key whose record differs between `older` and the end of `newer`. A record that was
/// rewritten unchanged, or was added and then deleted, gets no row.
fn stage_changes(older: Versions, newer: Versions, stager: &mut Stager, sorter: &mut Sorter) -> Result<()> {
    let mut extra = Vec::new();
    for_each_change(older, newer, Steps::Net, |before, after| {
        let is_same = match before {
            None => after.tombstone,
            Some(before) => {
                Row { logseq: after.logseq, annex: after.annex, ..before } == after
                    && differ_only_in_memo(before.annex, after.annex)?
            }
        };
        if is_same {
            return Ok(());
        }
        extra.clear();
        extra.extend(before.iter().flat_map(|before| [&[0], before.attrs]).flatten());
        stager.stage(Version { row: after, until: NEVER }, &extra)?.map_or(Ok(()), |row| sorter.push(row))
    })
}

/// Checks whether two artifact rows have the same annex (the store's internal bytes), ignoring the memo in it. A memo
/// is state that only transactions see, so a new memo is not reported as a change.
fn differ_only_in_memo(annex: &[u8], other: &[u8]) -> Result<bool> {
    let content = |annex| parse_ref(annex).map(|stored| ContentRef { memo: <_>::default(), ..stored });
    Ok(annex == other || content(annex)? == content(other)?)
}

struct Parsed<'a> {
    rows: &'a RowBuffer,
    keys: Vec<RecordKey<'a>>,
    extra: Extra,
}

impl Parsed<'_> {
    fn extra(&self, at: usize, extra: Extra) -> Option<&[u8]> {
        (self.extra == extra).then(|| self.rows.get(at).annex)
    }
}

impl Records for Parsed<'_> {
    fn len(&self) -> usize {
        self.keys.len()
    }

    fn logseq(&self, at: usize) -> u64 {
        self.rows.key(at).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }

    fn until(&self, at: usize) -> u64 {
        self.rows.get(at).logseq
    }

    fn is_tombstone(&self, at: usize) -> bool {
        self.rows.get(at).tombstone
    }

    fn tag(&self, at: usize) -> u32 {
        if self.keys[at].kind == KeyKind::Artifact { self.rows.get(at).type_tag } else { self.keys[at].edge_type }
    }

    fn from(&self, at: usize) -> &[u8] {
        &self.keys[at].near
    }

    fn to(&self, at: usize) -> &[u8] {
        &self.keys[at].far
    }

    fn role(&self, at: usize) -> &[u8] {
        &self.keys[at].role
    }

    fn attrs(&self, at: usize) -> &[u8] {
        self.rows.get(at).attrs
    }

    fn depth(&self, at: usize) -> Option<u32> {
        self.extra(at, Extra::Depth)?.first_chunk().map(|bytes| u32::from_le_bytes(*bytes))
    }

    fn index_key(&self, at: usize) -> Option<&[u8]> {
        self.extra(at, Extra::IndexKey)
    }

    fn previous_attrs(&self, at: usize) -> Option<&[u8]> {
        self.extra(at, Extra::PreviousAttrs)?.get(1..)
    }
}
