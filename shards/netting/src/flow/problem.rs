//! A minimum-cost flow problem, and the choice of algorithm to solve it.
//!
//! Network simplex is several times faster than cost scaling on nearly every connected component, and splits the fewest
//! lots. But when a plan's pricing rules allow so many matches that most of a ledger is one component, the simplex's
//! spanning tree grows deep, and each pivot takes time in proportion to the component's size. Cost scaling has no such
//! worst case, so it takes over once the simplex has spent a fixed number of steps for each arc.

use super::scaling;
use super::simplex::Simplex;
use crate::Result;
use crate::cancel::Cancel;

/// Steps that the simplex may take for each arc and node. Work is counted rather than timed, so that results are
/// repeatable.
const SIMPLEX_STEPS_PER_ARC: usize = 384;

/// An arc with unlimited capacity.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arc {
    pub from: u32,
    pub to: u32,
    pub price: i64,
}

/// The arcs that carry flow, and how much each carries.
pub(crate) type Flows = Vec<(Arc, i128)>;

/// A minimum-cost flow problem: send the nodes' supplies to meet their demands (negative supplies) at least cost.
///
/// Arcs lead from nodes of positive supply to nodes of negative supply, directly or through *hubs*, whose supply is 0.
/// Each hub has an outgoing arc, and all its outgoing arcs are listed before any of its incoming arcs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Problem<'a> {
    pub supplies: &'a [i64],
    pub arcs: &'a [Arc],
    /// The cost of each unit that is not sent, and of each that is not received.
    pub penalty: i64,
}

impl Problem<'_> {
    pub fn solve(self, cancel: Cancel) -> Result<Flows> {
        let mut simplex = Simplex::new(self);
        if !simplex.improve(SIMPLEX_STEPS_PER_ARC * (self.arcs.len() + self.supplies.len()), cancel)? {
            if let Some(flows) = scaling::solve(self, cancel)? {
                return Ok(flows);
            }
            simplex.improve(usize::MAX, cancel)?;
        }
        Ok(simplex.flows())
    }

    /// An extra node that represents "unmatched": flow to or from it is an amount left over.
    pub fn root(self) -> u32 {
        self.supplies.len() as u32
    }

    /// Returns the problem's arcs, followed by an arc between each lot and the `root` node, which stands for
    /// "unmatched". Each added arc costs `penalty` per unit.
    pub fn arcs_with_root(self) -> impl Iterator<Item = Arc> {
        let unmatched = (0..).zip(self.supplies).filter(|(_, supply)| **supply != 0).map(move |(node, &supply)| {
            let (from, to) = if supply > 0 { (node, self.root()) } else { (self.root(), node) };
            Arc { from, to, price: self.penalty }
        });
        self.arcs.iter().copied().chain(unmatched)
    }
}
