//! The *spool* holds the unsorted records of a write, in memory up to a budget and then in a temporary file.
//!
//! An edge belongs to two keyspaces but is spooled once, in the *bucket* for its pair of shards (from, to). The buckets
//! form a matrix: a row holds one shard's edges, and a column holds one shard's reverse edges. Keys are built only when
//! a keyspace is sorted, on the thread that sorts it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use backsight_key::record;

use super::types::TypeUse;
use crate::rows::Row;
use crate::sort::{Sorted, Sorter};
use crate::spill_file::{self, Block, SpillFile};
use crate::{Family, Keyspace, Result, ShardCount, StoreError, TypeTag, framing};

/// Roughly how many bytes an encoded key takes beyond the ids that it contains.
const KEY_BYTES: usize = 24;

/// A version or a tombstone whose key has not been encoded yet. For an artifact, `from` holds its id.
#[derive(Clone, Copy, Default)]
pub(super) struct Spooled<'a> {
    pub from: &'a [u8],
    pub to: &'a [u8],
    pub role: &'a [u8],
    pub type_use: TypeUse,
    pub logseq: u64,
    pub tombstone: bool,
    pub attrs: &'a [u8],
    pub annex: &'a [u8],
}

impl<'a> Spooled<'a> {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let marks = self.type_use.to_bits() << 1 | u64::from(self.tombstone);
        framing::write(out, [self.logseq, marks], [self.from, self.to, self.role, self.attrs, self.annex]);
    }

    #[inline(always)]
    fn read(rest: &mut &'a [u8]) -> Option<Self> {
        let ([logseq, marks], [from, to, role, attrs, annex]) = framing::read(rest)?;
        let type_use = TypeUse::from_bits(marks >> 1);
        let tombstone = marks & 1 == 1;
        Some(Self { from, to, role, type_use, logseq, tombstone, attrs, annex })
    }
}

#[derive(Default)]
struct Bucket {
    spilled: Vec<Block>,
    framed: Vec<u8>,
    /// Roughly how many bytes these records will take once their keys are encoded.
    keyed_bytes: usize,
}

/// The blocks that were just written to the temporary file. Each is paired with the two indices into `Spool::buckets`
/// of the bucket that it came from.
type Written = Vec<([usize; 2], Block)>;

pub(super) struct Spool {
    shards: ShardCount,
    budget: usize,
    /// The records, grouped by shard. `buckets[s]` holds shard `s`'s artifacts first, and then one bucket for its edges
    /// to each shard. The inner lists grow on demand.
    buckets: Vec<Vec<Bucket>>,
    buffered: usize,
    file: Arc<SpillFile>,
    writing: Option<JoinHandle<Result<Written>>>,
}

impl Spool {
    pub(super) fn new(shards: ShardCount, budget: usize) -> Self {
        let buckets = shards.iter().map(|_| Vec::new()).collect();
        Self { shards, budget, buckets, buffered: 0, file: Arc::default(), writing: None }
    }

    #[inline]
    pub(super) fn push_artifact(&mut self, artifact: &Spooled<'_>) -> Result<()> {
        self.push(0, artifact)
    }

    #[inline]
    pub(super) fn push_edge(&mut self, edge: &Spooled<'_>) -> Result<()> {
        self.push(1 + self.shards.route(edge.to).index(), edge)
    }

    #[inline]
    fn push(&mut self, column: usize, record: &Spooled<'_>) -> Result<()> {
        let buckets = &mut self.buckets[self.shards.route(record.from).index()];
        if buckets.len() <= column {
            buckets.resize_with(column + 1, Bucket::default);
        }
        let bucket = &mut buckets[column];
        let before = bucket.framed.len();
        record.write(&mut bucket.framed);
        bucket.keyed_bytes += bucket.framed.len() - before + KEY_BYTES;
        self.buffered += bucket.framed.len() - before;
        if self.buffered < self.budget { Ok(()) } else { self.spill() }
    }

    /// Hands the buffered records to a thread, which writes them to the file while more records arrive.
    fn spill(&mut self) -> Result<()> {
        self.wait_for_spill()?;
        self.buffered = 0;
        let mut full = Vec::new();
        let file = Arc::clone(&self.file);
        for (row, buckets) in self.buckets.iter_mut().enumerate() {
            for (column, bucket) in buckets.iter_mut().enumerate() {
                let fresh = Vec::with_capacity(bucket.framed.len() * 9 / 8);
                full.push(([row, column], std::mem::replace(&mut bucket.framed, fresh)));
            }
        }
        full.retain(|(_, framed)| !framed.is_empty());
        let write = move || full.iter().map(|(position, framed)| Ok((*position, file.append(framed)?))).collect();
        let writing = thread::Builder::new().spawn(write);
        self.writing = Some(writing.map_err(|error| StoreError::unavailable("start a thread", error))?);
        Ok(())
    }

    /// Waits for the background thread, if there is one, to finish writing records to the temporary file.
    pub(super) fn wait_for_spill(&mut self) -> Result<()> {
        let Some(writing) = self.writing.take() else { return Ok(()) };
        for ([row, column], block) in writing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))? {
            self.buckets[row][column].spilled.push(block);
        }
        Ok(())
    }

    /// The spooled records, grouped by keyspace. Keyspaces with no records are omitted.
    pub(super) fn keyspaces(&self) -> Vec<Unsorted<'_>> {
        assert!(self.writing.is_none(), "a spool is read only once its spill is written");
        let mut keyspaces = BTreeMap::<Keyspace, Vec<&Bucket>>::new();
        for (from, buckets) in self.shards.iter().zip(&self.buckets) {
            let mut add = |keyspace, bucket| keyspaces.entry(keyspace).or_default().push(bucket);
            let targets = [None].into_iter().chain(self.shards.iter().map(Some));
            for (bucket, to) in buckets.iter().zip(targets).filter(|(bucket, _)| bucket.keyed_bytes > 0) {
                match to {
                    None => add(Family::Artifacts.in_shard(from), bucket),
                    Some(to) => {
                        add(Family::Edges.in_shard(from), bucket);
                        add(Family::ReverseEdges.in_shard(to), bucket);
                    }
                }
            }
        }
        keyspaces.into_iter().map(|(keyspace, buckets)| Unsorted { keyspace, buckets, file: &self.file }).collect()
    }
}

/// The records of one keyspace.
pub(super) struct Unsorted<'a> {
    pub keyspace: Keyspace,
    buckets: Vec<&'a Bucket>,
    file: &'a SpillFile,
}

impl Unsorted<'_> {
    /// Sorts the keyspace's rows within `budget` bytes of memory. `tags` has the tag (the stored number) of each of the
    /// write's type names.
    ///
    /// The versions of one key keep the order in which they were added, because they are all in one bucket and the sort
    /// is stable.
    pub(super) fn sort(&self, tags: &[TypeTag], budget: usize) -> Result<Sorted> {
        let mut sorter = Sorter::new(budget);
        let mut buffer = Vec::new();
        sorter.reserve(self.buckets.iter().map(|bucket| bucket.keyed_bytes).sum());
        for bucket in &self.buckets {
            for block in &bucket.spilled {
                self.file.read(*block, &mut buffer)?;
                self.feed(&buffer, tags, &mut sorter)?;
            }
            self.feed(&bucket.framed, tags, &mut sorter)?;
        }
        sorter.finish()
    }

    fn feed(&self, mut framed: &[u8], tags: &[TypeTag], sorter: &mut Sorter) -> Result<()> {
        let family = self.keyspace.family;
        let mut key = Vec::new();
        while !framed.is_empty() {
            let Spooled { from, to, role, type_use, logseq, tombstone, attrs, annex } =
                Spooled::read(&mut framed).ok_or_else(spill_file::changed)?;
            let TypeTag(tag) = type_use.tag(tags).ok_or_else(spill_file::changed)?;
            key.clear();
            if family == Family::Artifacts {
                record::write_artifact(&mut key, from);
            } else {
                let (near, far) = if family == Family::Edges { (from, to) } else { (to, from) };
                record::write_edge(&mut key, family.key_kind(), near, tag, far, role);
            }
            let type_tag = if family == Family::Artifacts { tag } else { 0 };
            sorter.push(Row { key: &key, logseq, tombstone, type_tag, attrs, annex })?;
        }
        Ok(())
    }
}
