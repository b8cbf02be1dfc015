//! Interns ids and roles, together called *names*, as 32-bit numbers, so that filters and traversals never touch text.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use parking_lot::{RwLock, RwLockReadGuard};

use crate::{Result, ShardCount, ShardId, StoreError, routing_hash, simd};

/// The memory that a name needs beyond its text: its end offset, and its entry in a hash table that is about half full.
const OVERHEAD_BYTES: usize = 20;

/// A node's id as a number. The number is valid only with the [`Reader`](crate::Reader) that returned it.
///
/// The low bits are the node's shard, and the other bits are the name's sequence number within that shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(crate) u32);

impl NodeId {
    /// The raw number, to send to a peer that has a [`PeerDictionary`](crate::PeerDictionary) for this process.
    pub fn number(self) -> u32 {
        self.0
    }
}

/// How a shard and an id's sequence number within that shard are packed into the bits of a [`NodeId`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeIdLayout {
    shard_bits: u32,
}

impl NodeIdLayout {
    pub(super) fn new(shards: ShardCount) -> Self {
        Self { shard_bits: shards.get().next_power_of_two().ilog2() }
    }

    #[inline]
    pub(crate) fn shard_of(self, node: NodeId) -> ShardId {
        ShardId(node.0 & ((1 << self.shard_bits) - 1))
    }

    /// The node's number within its shard.
    #[inline]
    pub(crate) fn local(self, node: NodeId) -> u32 {
        node.0 >> self.shard_bits
    }

    #[inline]
    pub(crate) fn node(self, shard: ShardId, local: u32) -> NodeId {
        NodeId(local << self.shard_bits | shard.0)
    }
}

#[derive(Debug, Default)]
struct ShardNames {
    text: Vec<u8>,
    ends: Vec<usize>,
    numbers: HashTable<u32>,
}

#[inline]
fn text_of<'a>(text: &'a [u8], ends: &[usize], number: u32) -> &'a [u8] {
    let number = number as usize;
    &text[number.checked_sub(1).map_or(0, |before| ends[before])..ends[number]]
}

/// The table of interned ids and roles. No entry is ever removed, so a number never changes its meaning.
#[derive(Debug)]
pub(crate) struct Names {
    shards: ShardCount,
    pub packing: NodeIdLayout,
    tables: Vec<RwLock<ShardNames>>,
    bytes: AtomicU64,
}

impl Names {
    pub(super) fn new(shards: ShardCount) -> Self {
        let tables = shards.iter().map(|_| RwLock::default()).collect();
        Self { shards, packing: NodeIdLayout::new(shards), tables, bytes: AtomicU64::new(0) }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Returns how many ids and roles have been interned in each shard.
    pub(crate) fn counts(&self) -> Vec<u32> {
        self.tables.iter().map(|table| table.read().ends.len() as u32).collect()
    }

    /// Returns the `NodeId` of each name, adding the names that are new. A shard's table is locked once for all of its
    /// names.
    pub(crate) fn intern(&self, names: &[impl AsRef<[u8]>]) -> Result<Vec<NodeId>> {
        let repeats = |at: usize| at > 0 && names[at].as_ref() == names[at - 1].as_ref();
        let mut by_shard = vec![Vec::new(); self.tables.len()];
        for at in (0..names.len()).filter(|at| !repeats(*at)) {
            let hash = routing_hash(names[at].as_ref());
            by_shard[self.shards.route_hash(hash).index()].push((at, hash));
        }
        let mut nodes = vec![None; names.len()];
        for (shard, wanted) in (0..).zip(by_shard).filter(|(_, wanted)| !wanted.is_empty()) {
            let ShardNames { text, ends, numbers } = &mut *self.tables[shard as usize].write();
            if ends.len() + wanted.len() > self.packing.local(NodeId(u32::MAX)) as usize {
                return Err(StoreError::Unavailable("one query may touch about 4 billion ids at most".into()));
            }
            let before = text.len() + ends.len() * OVERHEAD_BYTES;
            for (at, hash) in wanted {
                let name = names[at].as_ref();
                let known = |number: &u32| text_of(text, ends, *number);
                let number =
                    match numbers.entry(hash, |number| known(number) == name, |number| routing_hash(known(number))) {
                        Entry::Occupied(found) => *found.get(),
                        Entry::Vacant(place) => {
                            let number = *place.insert(ends.len() as u32).get();
                            text.extend_from_slice(name);
                            ends.push(text.len());
                            number
                        }
                    };
                nodes[at] = Some(self.packing.node(ShardId(shard), number));
            }
            self.bytes.fetch_add((text.len() + ends.len() * OVERHEAD_BYTES - before) as u64, Relaxed);
        }
        let repeat_last = |last: &mut NodeId, node: Option<NodeId>| {
            *last = node.unwrap_or(*last);
            Some(*last)
        };
        Ok(nodes.into_iter().scan(NodeId(0), repeat_last).collect())
    }

    /// Locks the names for look-ups. The guard blocks [`Self::intern`], and a thread must not hold two guards at once.
    pub(crate) fn read(&self) -> NameLookup<'_> {
        NameLookup { names: self, tables: self.tables.iter().map(RwLock::read).collect() }
    }
}

pub(crate) struct NameLookup<'a> {
    names: &'a Names,
    tables: Vec<RwLockReadGuard<'a, ShardNames>>,
}

impl NameLookup<'_> {
    #[inline]
    pub(crate) fn of(&self, node: NodeId) -> &[u8] {
        let table = &self.tables[self.names.packing.shard_of(node).index()];
        text_of(&table.text, &table.ends, self.names.packing.local(node))
    }
}

const PAGE_WORDS: usize = 128;

/// A set of nodes, as a bitmap whose pages are allocated on demand. A small set stays small in a store of any size.
#[derive(Debug, Default)]
pub struct NodeSet {
    pages: Vec<Option<Box<[u64; PAGE_WORDS]>>>,
}

impl NodeSet {
    #[inline]
    fn place(node: NodeId) -> (usize, usize, u64) {
        let word = node.0 as usize / 64;
        (word / PAGE_WORDS, word % PAGE_WORDS, 1 << (node.0 % 64))
    }

    /// Whether the node is in the set.
    #[inline]
    pub fn contains(&self, node: NodeId) -> bool {
        let (page, word, bit) = Self::place(node);
        matches!(self.pages.get(page), Some(Some(page)) if page[word] & bit != 0)
    }

    /// Calls `each` with every node in the set, in ascending order.
    pub fn for_each(&self, mut each: impl FnMut(NodeId)) {
        for (at, page) in self.pages.iter().enumerate() {
            let first = at * PAGE_WORDS * 64;
            page.iter().for_each(|words| simd::for_each_kept(&words[..], |bit| each(NodeId((first + bit) as u32))));
        }
    }

    /// Returns true if the node was not in the set.
    #[inline]
    pub fn insert(&mut self, node: NodeId) -> bool {
        let (page, word, bit) = Self::place(node);
        if page >= self.pages.len() {
            self.pages.resize(page + 1, None);
        }
        let word = &mut self.pages[page].get_or_insert_with(|| Box::new([0; PAGE_WORDS]))[word];
        std::mem::replace(word, *word | bit) & bit == 0
    }
}
