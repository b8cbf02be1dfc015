//! A minimum-cost flow problem, and the choice of method for it.
//!
//! The simplex method is several times the faster on nearly every component, and splits the fewest lots. But where
//! loose tiers tie a whole ledger into one tangle, its tree grows deep and each pivot costs as much as the component.
//! Cost scaling has no such case, so it takes over once the simplex has spent a fixed number of steps for each arc.

use super::scaling;
use super::simplex::Simplex;
use crate::Result;
use crate::cancel::Cancel;

/// Steps that the simplex may take for each arc. Work is counted, not timed, so results repeat.
const PATIENCE: usize = 384;

/// An arc with no capacity.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arc {
    pub from: u32,
    pub to: u32,
    pub price: i64,
}

/// The arcs that carry something, with how much.
pub(crate) type Flows = Vec<(Arc, i128)>;

/// Supplies to be sent to demands at least cost.
///
/// Arcs lead from positive supplies to negative ones, by way of hubs, which have none. Each hub has an arc out, and
/// all its arcs out are listed before any arc into it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Problem<'a> {
    pub supplies: &'a [i64],
    pub arcs: &'a [Arc],
    /// For a unit that is not sent, and for one that is not received.
    pub penalty: i64,
}

impl Problem<'_> {
    pub fn solve(self, cancel: Cancel) -> Result<Flows> {
        let mut simplex = Simplex::new(self);
        if !simplex.improve(PATIENCE * (self.arcs.len() + self.supplies.len()), cancel)? {
            if let Some(flows) = scaling::solve(self, cancel)? {
                return Ok(flows);
            }
            simplex.improve(usize::MAX, cancel)?;
        }
        Ok(simplex.flows())
    }

    /// One more node, which stands for "unmatched".
    pub fn root(self) -> u32 {
        self.supplies.len() as u32
    }

    /// The arcs, and then one at the penalty between each lot and the root.
    pub fn arcs_with_root(self) -> impl Iterator<Item = Arc> {
        let unmatched = (0..).zip(self.supplies).filter(|(_, supply)| **supply != 0).map(move |(node, &supply)| {
            let (from, to) = if supply > 0 { (node, self.root()) } else { (self.root(), node) };
            Arc { from, to, price: self.penalty }
        });
        self.arcs.iter().copied().chain(unmatched)
    }
}
