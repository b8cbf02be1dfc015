//! An *image*: a whole keyspace in memory, as columns.
//!
//! Rows are in canonical order, which is by logseq and then by key. So new commits only append rows, and the rows
//! committed up to any snapshot are a prefix of the image. The length of that prefix is the snapshot's *cut*. Each row
//! points to the next version of its key. A row is visible in a snapshot if it lies before the cut, its next version
//! does not, and it is not a tombstone.

use backsight_key::{KeyKind, record};
use foldhash::HashMap;
use itertools::Itertools;

use super::adjacency::{Adjacency, Hop};
use super::{Names, NodeId};
use crate::rows::{Row, RowBuffer};
use crate::versions::{NEVER, Versions};
use crate::{Family, Result, StoreError};

/// The value of [`Image::next`] for a row that is the newest version of its key. It is also the limit on the number of
/// rows in an image.
pub(crate) const NEWEST: u32 = u32::MAX >> 1;
const TOMBSTONE: u32 = !NEWEST;

/// The bytes of memory that a row uses, not counting its attrs and names.
pub(super) const ROW_BYTES: u64 = 5 * 4 + 8 + size_of::<Hop>() as u64;

/// How many rows have their names interned in one batch.
const CHUNK_ROWS: usize = 8192;

#[derive(Debug, Default)]
pub(crate) struct Image {
    /// The image holds every row of its keyspace up to this logseq.
    pub complete_to: u64,
    /// The logseq and the first row number of each commit that has rows in this image.
    commits: Vec<(u64, u32)>,
    /// For each row, the row number of the same key's next version, or [`NEWEST`] if there is none. A tombstone also
    /// has the top bit set, which makes the value negative as an `i32`. So a row of a snapshot is visible exactly if
    /// this value, as an `i32`, is at least the snapshot's row count.
    pub next: Vec<u32>,
    pub columns: ImageColumns,
    pub adjacency: Adjacency,
}

/// The columns of an image. Ids and roles are stored as [`NodeId`] numbers. For an edge, `near` is the end that the
/// keyspace is keyed by, and `far` is the other end. For an artifact, both hold its id.
#[derive(Debug, Default)]
pub(crate) struct ImageColumns {
    pub near: Vec<u32>,
    pub far: Vec<u32>,
    pub role: Vec<u32>,
    pub tag: Vec<u32>,
    attrs: Vec<u8>,
    /// The end of each row's attrs. The list stops at the last row that has attrs, so a keyspace with none uses no
    /// memory here.
    attrs_ends: Vec<usize>,
}

impl ImageColumns {
    #[inline]
    pub(crate) fn attrs(&self, row: usize) -> &[u8] {
        let start = || row.checked_sub(1).map_or(0, |before| self.attrs_ends[before]);
        self.attrs_ends.get(row).map_or(&[], |end| &self.attrs[start()..*end])
    }

    /// Stores the attrs of a row. Must be called in ascending order of `row`.
    #[inline]
    fn set_attrs(&mut self, row: usize, attrs: &[u8]) {
        if !attrs.is_empty() {
            self.attrs_ends.resize(row, self.attrs.len());
            self.attrs.extend_from_slice(attrs);
            self.attrs_ends.push(self.attrs.len());
        }
    }

    /// Returns the row's key without its first field, `near`. This tells apart the edges that are stored under one id.
    fn identity(&self, row: usize) -> [u32; 3] {
        [self.far[row], self.tag[row], self.role[row]]
    }

    fn extend_from(&mut self, other: &Self, order: &[u32]) {
        let rows = || order.iter().map(|row| *row as usize);
        let first = self.near.len();
        let targets = [&mut self.near, &mut self.far, &mut self.role, &mut self.tag];
        for (target, source) in targets.into_iter().zip([&other.near, &other.far, &other.role, &other.tag]) {
            target.extend(rows().map(|row| source[row]));
        }
        if !other.attrs.is_empty() {
            self.attrs.reserve(other.attrs.len());
            self.attrs_ends.reserve(self.near.len() - self.attrs_ends.len());
            (first..).zip(rows()).for_each(|(place, row)| self.set_attrs(place, other.attrs(row)));
        }
    }
}

/// Rows to append to an image, held in key order. They are prepared without holding the image's lock.
#[derive(Default)]
pub(super) struct NewRows {
    columns: ImageColumns,
    logseqs: Vec<u64>,
    tombstones: Vec<bool>,
    /// For each row, whether it is the newest version of its key.
    newest: Vec<bool>,
    /// The positions of the rows, sorted in the order that the image stores them: by logseq, then by key.
    order: Vec<u32>,
}

impl NewRows {
    pub(super) fn read(family: Family, mut versions: Versions, names: &Names) -> Result<Self> {
        let mut added = Self::default();
        let mut chunk = RowBuffer::default();
        while let Some(version) = versions.next()? {
            let row = version.row;
            added.logseqs.push(row.logseq);
            added.tombstones.push(row.tombstone);
            added.newest.push(version.until == NEVER);
            added.columns.set_attrs(added.logseqs.len() - 1, row.attrs);
            chunk.push(Row { attrs: &[], annex: &[], ..row });
            if chunk.len() == CHUNK_ROWS {
                added.intern(&mut chunk, names)?;
            }
        }
        added.intern(&mut chunk, names)?;

        let Self { columns, logseqs, order, .. } = &mut added;
        order.extend(0..logseqs.len() as u32);
        order.sort_by_key(|row| logseqs[*row as usize]);
        if family == Family::ReverseEdges {
            // Each commit's edges must end up in (from, type, to, role) order. Reverse edges arrive in (to, type, from,
            // role) order, so a stable sort by (from, type) is enough.
            for commit in order.chunk_by_mut(|a, b| logseqs[*a as usize] == logseqs[*b as usize]) {
                let lookup = names.read();
                commit.sort_by_cached_key(|row| {
                    (lookup.of(NodeId(columns.far[*row as usize])), columns.tag[*row as usize])
                });
            }
        }
        Ok(added)
    }

    fn intern(&mut self, chunk: &mut RowBuffer, names: &Names) -> Result<()> {
        let keys: Vec<_> = chunk.iter().map(|row| record::parse(row.key)).try_collect()?;
        let is_artifact = |key: &record::RecordKey<'_>| key.kind == KeyKind::Artifact;
        let intern = |parts: Vec<&[u8]>| Ok::<_, StoreError>(names.intern(&parts)?.into_iter().map(|node| node.0));
        let near = intern(keys.iter().map(|key| &*key.near).collect())?;
        self.columns.near.extend(near.clone());
        match keys.first().is_some_and(is_artifact) {
            true => self.columns.far.extend(near),
            false => self.columns.far.extend(intern(keys.iter().map(|key| &*key.far).collect())?),
        }
        self.columns.role.extend(intern(keys.iter().map(|key| &*key.role).collect())?);
        let tags =
            keys.iter().zip(chunk.iter()).map(|(key, row)| if is_artifact(key) { row.type_tag } else { key.edge_type });
        self.columns.tag.extend(tags);
        chunk.clear();
        Ok(())
    }
}

impl Image {
    pub(crate) fn len(&self) -> usize {
        self.next.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        let ImageColumns { near, attrs, attrs_ends, .. } = &self.columns;
        let columns = 5 * 4 * near.capacity() + attrs.capacity() + 8 * attrs_ends.capacity();
        (columns + 16 * self.commits.capacity() + self.adjacency.bytes()) as u64
    }

    /// How many rows have a logseq of at most `logseq`.
    pub(crate) fn cut(&self, logseq: u64) -> u32 {
        let later = self.commits.partition_point(|(commit, _)| *commit <= logseq);
        self.commits.get(later).map_or(self.len() as u32, |(_, first)| *first)
    }

    #[inline]
    pub(crate) fn logseq(&self, row: u32) -> u64 {
        self.commits[self.commits.partition_point(|(_, first)| *first <= row) - 1].0
    }

    #[inline]
    pub(crate) fn is_tombstone(&self, row: usize) -> bool {
        self.next[row] & TOMBSTONE != 0
    }

    pub(crate) fn until(&self, row: usize) -> u64 {
        Some(self.next[row] & NEWEST).filter(|next| *next != NEWEST).map_or(NEVER, |next| self.logseq(next))
    }

    pub(super) fn append(&mut self, family: Family, added: &NewRows, complete_to: u64, names: &Names) {
        let old_len = self.len();
        let mut places = vec![0; added.order.len()];
        (old_len as u32..).zip(&added.order).for_each(|(place, row)| places[*row as usize] = place);
        if old_len > 0 {
            self.link(family, added, &places, names);
        }
        self.next.reserve(places.len());
        for row in added.order.iter().map(|row| *row as usize) {
            if self.commits.last().is_none_or(|(logseq, _)| *logseq != added.logseqs[row]) {
                self.commits.push((added.logseqs[row], places[row]));
            }
            let next = if added.newest[row] { NEWEST } else { places[row + 1] };
            self.next.push(if added.tombstones[row] { next | TOMBSTONE } else { next });
        }
        self.columns.extend_from(&added.columns, &added.order);

        let ImageColumns { near, far, tag, .. } = &self.columns;
        let hop = |row: usize| Hop { far: NodeId(far[row]), row: row as u32, next: self.next[row], tag: tag[row] };
        let local = |node: &u32| names.packing.local(NodeId(*node));
        if self.adjacency.would_overflow(places.len()) {
            self.adjacency = Adjacency::pack(near.iter().map(local), hop);
        } else {
            (old_len..near.len()).for_each(|row| self.adjacency.push(local(&near[row]), hop(row)));
        }
        self.complete_to = complete_to;
    }

    /// Links old versions to new ones. For each existing key that has rows in `added`, sets `next` of the key's newest
    /// existing row to the key's first added row.
    fn link(&mut self, family: Family, added: &NewRows, places: &[u32], names: &Names) {
        let identity =
            |columns: &ImageColumns, row| if family == Family::Artifacts { [0; 3] } else { columns.identity(row) };
        let firsts = (0..places.len()).filter(|row| *row == 0 || added.newest[row - 1]);
        for (near, rows) in &firsts.chunk_by(|row| added.columns.near[*row]) {
            let successors: HashMap<_, _> = rows.map(|row| (identity(&added.columns, row), places[row])).collect();
            for hop in
                self.adjacency.of_mut(names.packing.local(NodeId(near))).filter(|hop| hop.next & NEWEST == NEWEST)
            {
                if let Some(successor) = successors.get(&identity(&self.columns, hop.row as usize)) {
                    hop.next = hop.next & TOMBSTONE | successor;
                    self.next[hop.row as usize] = hop.next;
                }
            }
        }
    }
}
