//! A cache that keeps deeply nested `windowed` operators from taking exponential time.

use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;

use crate::limits::MAX_CACHED_LOTS;
use crate::lot::Lot;
use crate::plan::NodeId;

/// Remembers each bag of lots from which a `windowed` operator made no group, and the cost that the `flow` operators
/// under it added while trying.
///
/// A `windowed` operator passes an unmatched lot to its inner operator up to twice, in consecutive windows. So `n`
/// nested `windowed` operators try the lot up to `2ⁿ` times, mostly in identical bags. Operators are pure functions, so
/// the cache changes only the time taken.
#[derive(Default)]
pub(super) struct NoMatchCache(Mutex<CacheEntries>);

/// An operator, and the bag that it was given.
type CacheKey = (NodeId, Vec<Lot>);

#[derive(Default)]
struct CacheEntries {
    flow_costs: HashMap<CacheKey, i128>,
    lots: usize,
}

impl NoMatchCache {
    /// If the operator is known to make no group from this bag, returns the `flow` cost that running it would add.
    pub fn get(&self, cache_key: &CacheKey) -> Option<i128> {
        self.entries().flow_costs.get(cache_key).copied()
    }

    /// Adds an entry. A full cache is emptied first.
    pub fn insert(&self, cache_key: CacheKey, flow_cost: i128) {
        let mut entries = self.entries();
        if entries.lots > MAX_CACHED_LOTS {
            *entries = CacheEntries::default();
        }
        entries.lots += cache_key.1.len() + size_of::<(CacheKey, i128)>() / size_of::<Lot>();
        entries.flow_costs.insert(cache_key, flow_cost);
    }

    fn entries(&self) -> MutexGuard<'_, CacheEntries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
