//! The solver. Each operator takes a *bag*, which is a list of lots sorted by id. It adds the groups that it makes to
//! the result, and leaves the unmatched lots in the bag, still sorted by id.

pub(crate) mod buckets;
mod cache;
mod matchers;
mod partition;
mod pivot;
mod windowed;

use std::mem::take;

use cache::NoMatchCache;
use itertools::Itertools;
use matchers::Grouper;

use crate::cancel::Cancel;
use crate::lot::{Groups, Lot};
use crate::plan::{NodeId, Op};
use crate::{Ledger, Netted, NettingError, Plan, Result, Workers};

/// Nets a ledger that was built for this plan.
///
/// Partitions run in parallel on the current rayon pool. If there is more than one worker, the outermost partitions are
/// instead sent to `workers`, from the calling thread. `cancelled` is called often, from any thread, and should be
/// cheap.
pub fn solve(
    plan: &Plan,
    ledger: &Ledger,
    workers: &dyn Workers,
    cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<Netted> {
    if !ledger.serves(&plan.selectors) {
        return Err(NettingError::Malformed("the ledger was built for another plan".into()));
    }
    let amounts = ledger.scalars(plan.primary).0.values();
    let rows = || amounts.iter().zip(0..).map(|(&amount, id)| Lot { id, amount });
    let mut bag = Vec::with_capacity(ledger.rows);
    bag.extend(rows().filter(|lot| lot.amount != 0));

    // Most rows end up whole in a single group, so `groups` reserves room for one entry per row. Capacity that is never
    // used costs only address space.
    let cancel = Cancel(cancelled);
    let mut groups = Groups::with_capacity(ledger.rows, ledger.rows);
    let workers = (workers.count() > 1).then_some(workers);
    Solver::new(plan, ledger, workers, cancel).run(plan.root, &mut bag, &mut groups)?;
    cancel.poll()?;
    bag.shrink_to_fit();
    let residual = merge(bag, rows().filter(|lot| lot.amount == 0).collect());
    Netted::new(plan, amounts, groups, residual)
}

/// What the operators of one run share.
pub(crate) struct Solver<'a> {
    plan: &'a Plan,
    ledger: &'a Ledger,
    workers: Option<&'a dyn Workers>,
    cancel: Cancel<'a>,
    no_match_cache: NoMatchCache,
}

impl<'a> Solver<'a> {
    pub fn new(plan: &'a Plan, ledger: &'a Ledger, workers: Option<&'a dyn Workers>, cancel: Cancel<'a>) -> Self {
        Self { plan, ledger, workers, cancel, no_match_cache: NoMatchCache::default() }
    }

    pub fn run(&self, node: NodeId, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        if bag.is_empty() {
            return Ok(());
        }
        self.cancel.poll()?;
        let ledger = self.ledger;
        match self.plan.ops[node.0] {
            Op::Seq(ref steps) => steps.iter().try_for_each(|&step| self.run(step, bag, out))?,
            Op::Branch { pred, and_then, or_else } => {
                let holds = |lot: &Lot| ledger.scalars(pred).of(*lot).is_some_and(|value| value != 0);
                let (mut yes, mut no) = take(bag).into_iter().partition(holds);
                self.run(and_then, &mut yes, out)?;
                self.run(or_else, &mut no, out)?;
                *bag = merge(yes, no);
            }
            // Nesting these loops does not take exponential time. A pass that makes no group runs each operator below
            // it only once. A pass that does make a group removes at least one lot from the bag, so there can be no
            // more such passes than lots.
            Op::FixedPoint { inner, max } => {
                for _ in 0..max {
                    let before = out.len();
                    self.run(inner, bag, out)?;
                    if out.len() == before {
                        break;
                    }
                }
            }
            Op::Partition(ref op) => self.partition(node, op, bag, out)?,
            Op::Windowed(ref op) => self.windowed(node, op, bag, out)?,
            Op::Pivot(ref op) => self.pivot(op, bag, out)?,
            Op::Flow(ref op) => op.run(ledger, bag, out, self.cancel)?,
            Op::AggNet { key, tol, distinct, stage } => {
                let distinct = distinct.map(|attribute| ledger.scalars(attribute));
                matchers::agg_net(ledger.scalars(key), tol, distinct, Grouper { bag, out, stage });
            }
            Op::Exact { stage } => matchers::exact(Grouper { bag, out, stage }),
            Op::Signal { signals, tol, cap, stage } => {
                matchers::signal(ledger.tokens(signals), tol, cap, Grouper { bag, out, stage });
            }
            Op::RunningZero { order, tol, stage } => {
                matchers::running_zero(ledger.scalars(order), tol, Grouper { bag, out, stage });
            }
            Op::Soak(ref op) => matchers::soak(op, ledger, Grouper { bag, out, stage: op.stage }),
        }
        Ok(())
    }
}

/// Merges two bags that have no id in common.
fn merge(a: Vec<Lot>, b: Vec<Lot>) -> Vec<Lot> {
    if b.is_empty() { a } else { a.into_iter().merge_by(b, |a, b| a.id < b.id).collect() }
}
