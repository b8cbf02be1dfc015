//! The `windowed` operator: sorts lots by an attribute, and runs its inner operator on one *band* of `width` after
//! another. Each band is joined by the leftovers of earlier bands that are still within `width` of its start.

use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;

use super::Solver;
use super::buckets::{Buckets, lots};
use crate::Result;
use crate::limits::REMEMBERED_LOTS;
use crate::lot::{Groups, Lot};
use crate::plan::NodeId;
use crate::plan::op::Windowed;

/// A `windowed` operator uses the [`NoMatchCache`] if it is under at least this many others.
const DEEP: usize = 2;

impl Solver<'_> {
    pub(super) fn windowed(&self, node: NodeId, op: &Windowed, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        if op.nesting < DEEP {
            return self.bands(op, bag, out);
        }
        let question = (node, bag.clone());
        if let Some(flow_cost) = self.barren.recall(&question) {
            return out.charge(flow_cost, 1);
        }
        let (groups, flow_cost) = (out.len(), out.flow_cost);
        self.bands(op, bag, out)?;
        if out.len() == groups {
            self.barren.remember(question, out.flow_cost - flow_cost);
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
pub(super) struct Barren(Mutex<Memory>);

type Question = (NodeId, Vec<Lot>);

#[derive(Default)]
struct Memory {
    flow_costs: HashMap<Question, i128>,
    lots: usize,
}

impl Barren {
    fn recall(&self, question: &Question) -> Option<i128> {
        self.memory().flow_costs.get(question).copied()
    }

    fn remember(&self, question: Question, flow_cost: i128) {
        let mut memory = self.memory();
        if memory.lots > REMEMBERED_LOTS {
            *memory = Memory::default();
        }
        memory.lots += question.1.len() + size_of::<(Question, i128)>() / size_of::<Lot>();
        memory.flow_costs.insert(question, flow_cost);
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
