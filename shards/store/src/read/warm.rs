//! Reads from the image of a keyspace. Nothing here waits for I/O.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;

use super::columns::{Layout, Records};
use super::{BATCH_BYTES, BoundFilter, Column, Reader, Scan, Seeds};
use crate::cache::{CachedImage, Hop, Image, NameLookup, NodeId};
use crate::simd::{self, Kernels};
use crate::{Family, Result};

/// How many rows the SIMD filters test at a time. Few enough that the columns are still in the processor's cache when
/// the passing rows are gathered.
const STRIDE: usize = 16 << 10;

/// When a scan counts rows by type, the most types that it counts within one chunk of `STRIDE` rows. Each type needs
/// one pass over the chunk. Rows of any further types are emitted one by one.
const MOST_TALLIED: usize = 16;

/// A scan's filter, prepared for one image: the filter's logseqs are translated to row numbers of the image.
pub(super) struct ImageFilter<'a> {
    image: &'a Image,
    bound_filter: &'a BoundFilter,
    family: Family,
    rows: Range<u32>,
    /// The threshold that rejects replaced rows and tombstones. A row passes only if its [`Image::next`] (the row
    /// number of its next version, negative as an `i32` for a tombstone) is at least this.
    least_next: i32,
}

impl<'a> ImageFilter<'a> {
    pub(super) fn new(image: &'a Image, bound_filter: &'a BoundFilter, family: Family) -> Self {
        let logseqs = &bound_filter.filter.logseqs;
        let least_next = match bound_filter.filter.visible_at {
            Some(at) => image.cut(at.0).cast_signed(),
            None if family == Family::Artifacts && bound_filter.tags.is_some() => 0,
            None => i32::MIN,
        };
        let rows = image.cut(logseqs.start().0.saturating_sub(1))..image.cut(logseqs.end().0);
        Self { image, bound_filter, family, rows, least_next }
    }

    /// Calls `each` for every row in `node`'s adjacency list that passes the filter. `local` is the node's number
    /// within its shard.
    #[inline]
    pub(super) fn for_each_hop(&self, node: NodeId, local: u32, mut each: impl FnMut(&Hop)) {
        let is_among = |set: Option<&[u32]>, value: u32| set.is_none_or(|set| set.binary_search(&value).is_ok());
        let [near, far] = self.bound_filter.ends(self.family);
        let BoundFilter { tags, roles, .. } = self.bound_filter;
        if !is_among(near, node.0) {
            return;
        }
        self.image.adjacency.of(local).for_each(|hop| {
            if self.rows.contains(&hop.row) & (hop.next.cast_signed() >= self.least_next)
                && is_among(tags.as_deref(), hop.tag)
                && is_among(far, hop.far.0)
                && (roles.is_none() || is_among(roles.as_deref(), self.image.columns.role[hop.row as usize]))
            {
                each(hop);
            }
        });
    }

    /// A bit mask of the rows in `rows` that pass.
    fn mask(&self, kernels: Kernels, rows: &Range<usize>) -> Vec<u64> {
        let columns = &self.image.columns;
        let [near, far] = self.bound_filter.ends(self.family);
        let mut mask = simd::full_mask(rows.len());
        if self.least_next != i32::MIN {
            kernels.keep_at_least(&self.image.next[rows.clone()], self.least_next, &mut mask);
        }
        let tags = self.bound_filter.tags.as_deref();
        let roles = self.bound_filter.roles.as_deref();
        for (values, wanted) in
            [(&columns.tag, tags), (&columns.near, near), (&columns.far, far), (&columns.role, roles)]
        {
            wanted.into_iter().for_each(|wanted| kernels.keep_any_of(&values[rows.clone()], wanted, &mut mask));
        }
        mask
    }

    /// Counts rows by type. For each type, clears its rows from `mask`, and calls `each` with its first row and its
    /// count.
    fn tally(&self, kernels: Kernels, rows: &Range<usize>, mask: &mut [u64], mut each: impl FnMut(usize, u32)) {
        // A negative `least_next` lets tombstones pass the filter. An artifact's tombstone has no type, whatever its
        // `tag` column holds, so these rows cannot be counted by tag.
        if self.family == Family::Artifacts && self.least_next < 0 {
            return;
        }
        let tags = &self.image.columns.tag[rows.clone()];
        let mut alike = vec![0; mask.len()];
        for _ in 0..MOST_TALLIED {
            let Some(first) = simd::first_kept(mask) else { return };
            alike.copy_from_slice(mask);
            kernels.keep_any_of(tags, &[tags[first]], &mut alike);
            mask.iter_mut().zip(&alike).for_each(|(word, alike)| *word ^= alike);
            each(first, simd::count_kept(&alike));
        }
    }
}

/// A scan of an image. Appending commits never renumbers rows, so the scan locks the image for only one batch at a
/// time.
pub(super) struct Warm {
    cached: Arc<CachedImage>,
    bound_filter: Arc<BoundFilter>,
    family: Family,
    /// The rows not yet tested.
    untested: Range<usize>,
    /// The row numbers that passed the filter, of which the first `sent` have been emitted. `depths` (traversal depths)
    /// and `weights` (record counts) are parallel to this list, if the scan uses them.
    picked: Vec<u32>,
    depths: Vec<u32>,
    weights: Vec<u32>,
    sent: usize,
}

impl Warm {
    pub(super) fn open(
        reader: &Reader,
        cached: Arc<CachedImage>,
        scan: &Scan,
        seeds: Option<&Seeds>,
        layout: &Layout,
    ) -> Self {
        let bound_filter = Arc::clone(&scan.bound_filter);
        let family = scan.keyspace.family;
        let image = cached.image.read();
        let names = &reader.generation.names;
        let mut image_filter = ImageFilter::new(&image, &bound_filter, family);
        if let Some(after) = scan.after.as_deref() {
            let lookup = Some(names.read());
            let mut position = Vec::new();
            let Range { mut start, mut end } = image_filter.rows;
            while start < end {
                let middle = start + (end - start) / 2;
                let row = Picked { image: &image, lookup: &lookup, family, rows: &[middle], depths: &[], weights: &[] };
                position.clear();
                layout.write_position(&mut position, &row, 0);
                if position.as_slice() <= after { start = middle + 1 } else { end = middle }
            }
            image_filter.rows.start = start;
        }
        let mut untested = 0..0;
        let mut picked = Vec::new();
        let mut depths = Vec::new();
        match seeds {
            None => untested = image_filter.rows.start as usize..image_filter.rows.end as usize,
            Some(seeds) => {
                let mut found = Vec::new();
                for (at, node) in seeds.nodes.iter().enumerate() {
                    let depth = u64::from(seeds.depths.get(at).copied().unwrap_or(0));
                    image_filter.for_each_hop(*node, names.packing.local(*node), |hop| {
                        found.push(u64::from(hop.row) << 32 | depth)
                    });
                }
                found.sort_unstable();
                picked.extend(found.iter().map(|found| (found >> 32) as u32));
                depths.extend(found.iter().map(|found| *found as u32).filter(|_| !seeds.depths.is_empty()));
            }
        }
        drop(image);
        Self { cached, bound_filter, family, untested, picked, depths, weights: Vec::new(), sent: 0 }
    }

    pub(super) fn next(&mut self, reader: &Reader, layout: &Layout, most_rows: usize) -> Result<Option<RecordBatch>> {
        let image = self.cached.image.read();
        if self.sent == self.picked.len() {
            let image_filter = ImageFilter::new(&image, &self.bound_filter, self.family);
            self.picked.clear();
            self.weights.clear();
            self.sent = 0;
            while self.picked.len() < most_rows / 2 + 1 && !self.untested.is_empty() {
                let end = self.untested.end.min(self.untested.start + STRIDE);
                let rows = std::mem::replace(&mut self.untested.start, end)..end;
                let mut mask = image_filter.mask(reader.kernels, &rows);
                if layout.columns.contains(&Column::Weight) {
                    image_filter.tally(reader.kernels, &rows, &mut mask, |first, weight| {
                        self.weights.resize(self.picked.len(), 1);
                        self.weights.push(weight);
                        self.picked.push((rows.start + first) as u32);
                    });
                }
                self.picked.reserve(simd::count_kept(&mask) as usize);
                simd::for_each_kept(&mask, |at| self.picked.push((rows.start + at) as u32));
            }
        }
        let mut rows = &self.picked[self.sent..self.picked.len().min(self.sent + most_rows)];
        if layout.columns.contains(&Column::Attrs) {
            let mut bytes = 0;
            let is_full = |row: &u32| {
                bytes += image.columns.attrs(*row as usize).len();
                bytes >= BATCH_BYTES
            };
            rows = rows.iter().position(is_full).map_or(rows, |last| &rows[..=last]);
        }
        if rows.is_empty() {
            return Ok(None);
        }
        let [depths, weights] = [&self.depths, &self.weights].map(|all| all.get(self.sent..).unwrap_or_default());
        self.sent += rows.len();
        let lookup = layout.columns.iter().any(|column| column.needs_names()).then(|| reader.generation.names.read());
        layout.batch(&Picked { image: &image, lookup: &lookup, family: self.family, rows, depths, weights }).map(Some)
    }
}

struct Picked<'a> {
    image: &'a Image,
    /// Translates interned numbers back to text. `None` if no output column needs the text of an id or a role.
    lookup: &'a Option<NameLookup<'a>>,
    family: Family,
    rows: &'a [u32],
    depths: &'a [u32],
    /// How many records each row represents, when records are counted by type. Rows beyond the end of this slice
    /// represent one record each.
    weights: &'a [u32],
}

impl Picked<'_> {
    #[inline]
    fn name(&self, column: &[u32], at: usize) -> &[u8] {
        self.lookup.as_ref().map_or(&[], |lookup| lookup.of(NodeId(column[self.rows[at] as usize])))
    }
}

impl Records for Picked<'_> {
    fn len(&self) -> usize {
        self.rows.len()
    }

    fn logseq(&self, at: usize) -> u64 {
        self.image.logseq(self.rows[at])
    }

    fn until(&self, at: usize) -> u64 {
        self.image.until(self.rows[at] as usize)
    }

    fn is_tombstone(&self, at: usize) -> bool {
        self.image.is_tombstone(self.rows[at] as usize)
    }

    fn tag(&self, at: usize) -> u32 {
        self.image.columns.tag[self.rows[at] as usize]
    }

    fn from(&self, at: usize) -> &[u8] {
        let columns = &self.image.columns;
        self.name(if self.family == Family::ReverseEdges { &columns.far } else { &columns.near }, at)
    }

    fn to(&self, at: usize) -> &[u8] {
        let columns = &self.image.columns;
        self.name(if self.family == Family::ReverseEdges { &columns.near } else { &columns.far }, at)
    }

    fn role(&self, at: usize) -> &[u8] {
        self.name(&self.image.columns.role, at)
    }

    fn attrs(&self, at: usize) -> &[u8] {
        self.image.columns.attrs(self.rows[at] as usize)
    }

    fn depth(&self, at: usize) -> Option<u32> {
        self.depths.get(at).copied()
    }

    fn weight(&self, at: usize) -> u32 {
        self.weights.get(at).copied().unwrap_or(1)
    }
}
