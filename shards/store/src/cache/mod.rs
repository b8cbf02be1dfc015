//! The bounded cache of images. An *image* is a whole keyspace in memory, in a form that is fast to scan and traverse.
//!
//! An image depends only on logseqs, so compaction never invalidates it, and later commits only extend it. A keyspace
//! gets an image once reads of its segments have cost about as much as building the image would. Until then, or if the
//! image does not fit, reads use the segments.
//!
//! Images hold ids and roles, together called *names*, as interned numbers. A *generation* is one table of interned
//! names with the images that use it, and its *epoch* identifies that numbering to other processes.

mod adjacency;
mod image;
mod names;
mod peer_dictionary;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use adjacency::Hop;
pub(crate) use image::Image;
use image::{NEWEST, NewRows, ROW_BYTES};
use itertools::Itertools;
pub(crate) use names::{NameLookup, Names, NodeIdLayout};
pub use names::{NodeId, NodeSet};
use parking_lot::{Mutex, RwLock};
pub use peer_dictionary::PeerDictionary;

use crate::segment::{Fetch, Run};
use crate::versions::{NEVER, Versions};
use crate::{Keyspace, Result, ShardCount};

#[derive(Debug)]
pub(crate) struct Cache {
    shards: ShardCount,
    current: Mutex<Arc<Generation>>,
}

impl Cache {
    /// `epoch` identifies this process's mapping from ids to numbers, and is incremented whenever the cache discards
    /// that mapping. It must be random, so that a peer notices a restart, and so that incrementing it does not reach
    /// another process's epoch.
    pub(crate) fn new(shards: ShardCount, capacity: u64, epoch: u64) -> Self {
        Self { shards, current: Mutex::new(Arc::new(Generation::new(shards, capacity, Some(epoch)))) }
    }

    /// Returns the generation (the interned ids and roles, with the images that use them) for a new read. Interned text
    /// cannot be evicted piece by piece, so once it fills most of the cache, this starts an empty generation.
    pub(crate) fn generation(&self) -> Arc<Generation> {
        let mut current = self.current.lock();
        if current.names.bytes() > current.capacity / 4 * 3 {
            let epoch = current.epoch.map(|epoch| epoch.wrapping_add(1));
            *current = Arc::new(Generation::new(self.shards, current.capacity, epoch));
        }
        Arc::clone(&current)
    }

    pub(crate) fn bytes(&self) -> u64 {
        let current = self.current.lock();
        current.bytes(&current.keyspaces.lock())
    }
}

/// One table of interned ids and roles, with the images that use its numbers. The cache can discard the table only
/// together with those images.
#[derive(Debug)]
pub(crate) struct Generation {
    pub names: Names,
    /// Identifies this generation's mapping from ids to numbers to other processes. `None` if the generation serves
    /// only one read.
    pub epoch: Option<u64>,
    /// The dictionary of each peer, by the peer's address.
    peer_dictionaries: Mutex<BTreeMap<String, Arc<PeerDictionary>>>,
    capacity: u64,
    keyspaces: Mutex<BTreeMap<Keyspace, Arc<CachedImage>>>,
    clock: AtomicU64,
}

/// A keyspace's cache entry. It is not evicted while a read holds it, so images in use count towards the cache's size.
#[derive(Debug, Default)]
pub(crate) struct CachedImage {
    pub image: RwLock<Image>,
    /// What reads have cost because the image was missing or out of date, in rows decoded.
    pub miss_cost: Arc<AtomicU64>,
    building: Mutex<()>,
    bytes: AtomicU64,
    last_used: AtomicU64,
}

impl Generation {
    pub(crate) fn new(shards: ShardCount, capacity: u64, epoch: Option<u64>) -> Self {
        let (peer_dictionaries, keyspaces, clock) = Default::default();
        Self { names: Names::new(shards), epoch, peer_dictionaries, capacity, keyspaces, clock }
    }

    fn bytes(&self, keyspaces: &BTreeMap<Keyspace, Arc<CachedImage>>) -> u64 {
        self.bytes_of_names() + keyspaces.values().map(|cached| cached.bytes.load(Relaxed)).sum::<u64>()
    }

    fn bytes_of_names(&self) -> u64 {
        self.names.bytes()
            + self.peer_dictionaries.lock().values().map(|peer_dictionary| peer_dictionary.bytes()).sum::<u64>()
    }

    /// Checks whether peer dictionaries may grow. A dictionary interns ids that no local query has needed, so growth
    /// stops well before those ids take the memory that images need.
    pub(crate) fn has_room_to_learn(&self) -> bool {
        self.bytes_of_names() < self.capacity / 4
    }

    pub(crate) fn peer_dictionary(&self, peer: &str) -> Option<Arc<PeerDictionary>> {
        self.peer_dictionaries.lock().get(peer).cloned()
    }

    /// Returns the peer dictionary for `peer`, whose current mapping from ids to numbers is identified by `epoch`. If
    /// the cached dictionary is for another epoch, it is replaced with an empty dictionary.
    pub(crate) fn peer_dictionary_for(&self, peer: &str, epoch: u64, shards: ShardCount) -> Arc<PeerDictionary> {
        let mut peer_dictionaries = self.peer_dictionaries.lock();
        let fresh = || Arc::new(PeerDictionary::new(epoch, shards));
        let peer_dictionary = peer_dictionaries.entry(peer.to_owned()).or_insert_with(fresh);
        if peer_dictionary.epoch() != epoch {
            *peer_dictionary = fresh();
        }
        Arc::clone(peer_dictionary)
    }

    pub(crate) fn keyspace(&self, keyspace: Keyspace) -> Arc<CachedImage> {
        let cached = Arc::clone(self.keyspaces.lock().entry(keyspace).or_default());
        cached.last_used.store(self.clock.fetch_add(1, Relaxed), Relaxed);
        cached
    }

    /// Adds to the image the rows of `runs` that it lacks, if there is room and if reading segments instead has cost
    /// enough to justify the work. `cost` is what the current read would spend on segments. Returns whether the image
    /// is up to date afterwards.
    pub(crate) fn extend(&self, cached: &CachedImage, runs: &[Run], cost: u64, fetch: &Fetch) -> Result<bool> {
        let Some(newest) = runs.last() else { return Ok(true) };
        let rows: u64 = runs.iter().map(Run::rows).sum();
        let missing = || rows.saturating_sub(cached.image.read().len() as u64);
        if cached.miss_cost.fetch_add(cost.min(rows), Relaxed).saturating_add(cost) < missing() || rows >= NEWEST.into()
        {
            return Ok(false);
        }
        let _building = cached.building.lock();
        let complete_to = cached.image.read().complete_to;
        if complete_to >= newest.last {
            return Ok(true);
        }
        // Estimate the memory for each new row. Its interned ids and role need no separate allowance: `raw_bytes`
        // counts every key in full, which is more than interning needs, since an id that many keys share is stored only
        // once.
        let row_bytes = ROW_BYTES + runs.iter().map(Run::raw_bytes).sum::<u64>().div_ceil(rows.max(1));
        if !self.reserve(cached, missing() * row_bytes) {
            return Ok(false);
        }
        let _span = tracing::debug_span!("image", keyspace = ?newest.keyspace, rows = missing()).entered();
        let unseen = Versions::all(runs.iter().filter(|run| run.last > complete_to), fetch, complete_to + 1..=NEVER);
        let added = unseen.and_then(|unseen| NewRows::read(newest.keyspace.family, unseen, &self.names));
        let mut image = cached.image.write();
        let outcome = added.map(|added| image.append(newest.keyspace.family, &added, newest.last, &self.names));
        cached.bytes.store(image.bytes(), Relaxed);
        cached.miss_cost.store(0, Relaxed);
        if complete_to == 0 {
            fetch.segments.forget(runs);
        }
        outcome.map(|()| true)
    }

    /// Makes room by evicting the least recently used idle images. If that would not be enough, evicts none and returns
    /// false.
    fn reserve(&self, cached: &CachedImage, bytes: u64) -> bool {
        let mut keyspaces = self.keyspaces.lock();
        let mut excess = (self.bytes(&keyspaces) + bytes).saturating_sub(self.capacity);
        let idle = keyspaces.iter().filter(|(_, idle)| Arc::strong_count(idle) == 1 && idle.bytes.load(Relaxed) > 0);
        let mut evicted = Vec::new();
        for (keyspace, idle) in idle.sorted_by_key(|(_, idle)| idle.last_used.load(Relaxed)) {
            if excess > 0 {
                excess = excess.saturating_sub(idle.bytes.load(Relaxed));
                evicted.push(*keyspace);
            }
        }
        if excess == 0 {
            keyspaces.retain(|keyspace, _| !evicted.contains(keyspace));
            cached.bytes.fetch_add(bytes, Relaxed);
        }
        excess == 0
    }
}
