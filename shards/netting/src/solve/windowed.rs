//! The `windowed` operator: sorts lots by an attribute, cuts them into *bands* that each span `width` of that
//! attribute, and runs its inner operator on each band in turn. Lots left unmatched by earlier bands are included
//! again, as long as they are within `width` of the current band's start.

use super::Solver;
use super::buckets::{Buckets, lots};
use crate::Result;
use crate::lot::{Groups, Lot};
use crate::plan::NodeId;
use crate::plan::op::Windowed;

/// A `windowed` operator uses the [`NoMatchCache`](super::NoMatchCache) if it is nested inside at least this many other
/// `windowed` operators.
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
        let groups = out.len();
        let flow_cost = out.flow_cost;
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
        let mut waiting = &sorted[..];
        let mut window = Vec::new();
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
