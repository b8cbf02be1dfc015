//! The `windowed` operator: sorts lots by an attribute, and runs its inner operator on one *band* of `width` after
//! another. Each band is joined by the leftovers of earlier bands that are still within `width` of its start.

use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;

use super::Solver;
use super::buckets::{Buckets, lots};
use crate::Result;
use crate::limits::MAX_CACHED_LOTS;
use crate::lot::{Groups, Lot};
use crate::plan::NodeId;
use crate::plan::op::Windowed;

/// A `windowed` operator uses the [`NoMatchCache`] if it is under at least this many others.
const CACHE_FROM_NESTING: usize = 2;

impl Solver<'_> {
    pub(super) fn windowed(&self, node: NodeId, op: &Windowed, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        if op.nesting < CACHE_FROM_NESTING {
            return self.bands(op, bag, out);
        }
        let cache_key = (node, bag.clone());
        if let Some(flow_cost) = self.no_match_cache.get(&cache_key) {
            return out.charge(flow_cost, 1);
        }
        let (groups, flow_cost) = (out.len(), out.flow_cost);
        self.bands(op, bag, out)?;
        if out.len() == groups {
            self.no_match_cache.insert(cache_key, out.flow_cost - flow_cost);
        }
        Ok(())
    }

    fn bands(&self, op: &Windowed, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        let order = self.ledger.scalars(op.order);
        let Buckets(sorted) = Buckets::by(bag, |lot| order.of(lot));
        let mut residual: Vec<Lot> = bag.iter().copied().filter(|&lot| order.of(lot).is_none()).collect();
        let (mut waiting, mut window) = (&sorted[..], Vec::new());
        while let Some(start) = waiting.first().map(|entry| entry.key) {
            let is_stale = |lot: &mut Lot| order.of(*lot).is_none_or(|order| start.abs_diff(order) > op.width);
            residual.extend(window.extract_if(.., is_stale));
            let (band, later) = waiting.split_at(waiting.partition_point(|entry| entry.key.abs_diff(start) < op.width));
            window.extend(lots(bag, band));
            window.sort_unstable_by_key(|lot| lot.id);
            self.run(op.inner, &mut window, out)?;
            waiting = later;
        }
        residual.append(&mut window);
        residual.sort_unstable_by_key(|lot| lot.id);
        *bag = residual;
        Ok(())
    }
}

/// Bags in which a `windowed` operator made no group, and what `flow` charged for each.
///
/// A leftover lot is offered to two bands, so `n` nested windows offer it up to `2ⁿ` times, mostly in identical bags.
/// Operators are pure functions, so the cache changes only the time taken.
#[derive(Default)]
pub(super) struct NoMatchCache(Mutex<CacheEntries>);

type CacheKey = (NodeId, Vec<Lot>);

#[derive(Default)]
struct CacheEntries {
    flow_costs: HashMap<CacheKey, i128>,
    lots: usize,
}

impl NoMatchCache {
    fn get(&self, cache_key: &CacheKey) -> Option<i128> {
        self.entries().flow_costs.get(cache_key).copied()
    }

    fn insert(&self, cache_key: CacheKey, flow_cost: i128) {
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
