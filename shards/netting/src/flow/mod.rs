//! The `flow` operator: finds the cheapest way to send amounts from positive lots to negative ones, as a minimum-cost
//! flow.
//!
//! - A *sender* is a positive lot, and a *receiver* is a negative one. A *pair* is one of each.
//! - A pair's *price* is the cost of sending one minor unit. The plan's *tiers* define it.
//! - The *penalty* is the cost of each unit that is left unmatched, on either side.
//! - A *hub* is a node with no supply of its own, through which many senders reach many receivers with few arcs.
//!
//! ```text
//!  tiers ─▶ cost model ─┐
//!                       ├─▶ pairs ─▶ network ─▶ components ─▶ problem ─▶ transfers ─▶ groups
//!  lots ────────────────┘     │                                  │
//!                            hubs                      simplex, else scaling
//! ```
//!
//! The network's nodes are the lots and the hubs. Two invariants hold: every pair worth matching is connected by a path
//! that costs the pair's price, and no path between two lots costs less than that price. So the network has the same
//! optimum as a network with an arc for every pair, which could be quadratically larger.

mod cost_model;
mod disjoint_sets;
mod hubs;
mod network;
mod pairs;
pub(crate) mod problem;
pub(crate) mod scaling;
pub(crate) mod simplex;

pub(crate) use cost_model::{CostModel, Tier};
use disjoint_sets::DisjointSets;
use itertools::Itertools;
use network::Transfer;

use crate::cancel::Cancel;
use crate::lot::{Groups, Lot};
use crate::plan::{AttributeId, StageId};
use crate::solve::buckets::{Buckets, Entry};
use crate::{Ledger, Result};

/// One `flow` of a plan.
#[derive(Debug)]
pub(crate) struct Flow {
    pub day: AttributeId,
    pub tokens: Option<AttributeId>,
    /// A token is ignored if more than this many lots have it.
    pub cap: u64,
    pub cost_model: CostModel,
    pub stage: StageId,
    /// The operator's place in the plan, for error messages.
    pub place: String,
}

impl Flow {
    /// Solves the minimum-cost flow over `bag`. Lots that exchange amounts, directly or through other lots, become one
    /// group in `out`. The unmatched amounts stay in `bag`.
    pub fn run(&self, ledger: &Ledger, bag: &mut Vec<Lot>, out: &mut Groups, cancel: Cancel) -> Result<()> {
        let transfers = pairs::network(self, ledger, bag, cancel)?.solve(bag, self.cost_model.penalty)?;

        let mut sets = DisjointSets::new(bag.len());
        let mut shares = vec![0i64; bag.len()];
        for Transfer { from, to, units, price } in transfers {
            sets.union(from, to);
            shares[from as usize] += units;
            shares[to as usize] -= units;
            out.charge(units.into(), price)?;
        }
        let exchanged = (0..bag.len() as u32).filter(|&position| shares[position as usize] != 0);
        let entries = exchanged.map(|position| Entry { key: sets.find(position).into(), position }).collect_vec();
        for group in Buckets::sort(entries).iter() {
            out.push(self.stage, group.iter().map(|entry| Lot { id: bag[entry.at()].id, amount: shares[entry.at()] }));
        }

        bag.iter_mut().zip(shares).for_each(|(lot, share)| lot.amount -= share);
        bag.retain(|lot| lot.amount != 0);
        out.charge(bag.iter().map(|lot| i128::from(lot.magnitude())).sum(), self.cost_model.penalty)
    }
}
