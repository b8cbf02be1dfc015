//! The `partition` operator: solves the lots of each key separately, on this node's threads or on workers.

use itertools::Itertools;
use rayon::prelude::*;

use super::Solver;
use super::buckets::{Buckets, Entry, buckets, lots};
use crate::limits::{PARALLEL_LOTS, TASK_LOTS, TASKS_PER_WORKER};
use crate::lot::{Groups, Lot};
use crate::plan::NodeId;
use crate::plan::op::Partition;
use crate::{NettingError, Result, Workers, task};

/// The groups made from a chunk of buckets, and the chunk's residual in any order.
type Part = (Groups, Vec<Lot>);

impl Solver<'_> {
    pub(super) fn partition(&self, node: NodeId, op: &Partition, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        let by = self.ledger.scalars(op.by);
        let buckets = Buckets::by(bag, |lot| by.of(lot));
        let parts: Vec<Result<Part>> = match self.workers.filter(|_| op.spreads && !buckets.0.is_empty()) {
            Some(workers) => self.spread(node, op, bag, &buckets, workers)?,
            None if bag.len() <= PARALLEL_LOTS => vec![self.run_buckets(op.inner, bag, &buckets.0)],
            None => buckets.runs(PARALLEL_LOTS).par_iter().map(|run| self.run_buckets(op.inner, bag, run)).collect(),
        };
        drop(buckets);
        bag.retain(|&lot| by.of(lot).is_none());
        for part in parts {
            let (groups, residual) = part?;
            out.append(groups)?;
            bag.extend(residual);
        }
        bag.sort_unstable_by_key(|lot| lot.id);
        Ok(())
    }

    fn run_buckets(&self, inner: NodeId, bag: &[Lot], run: &[Entry]) -> Result<Part> {
        let (mut groups, mut residual, mut own) =
            (Groups::with_capacity(run.len() / 2, run.len()), Vec::new(), Vec::new());
        for bucket in buckets(run) {
            own.extend(lots(bag, bucket));
            self.run(inner, &mut own, &mut groups)?;
            residual.append(&mut own);
        }
        Ok((groups, residual))
    }

    fn spread(
        &self,
        node: NodeId,
        op: &Partition,
        bag: &[Lot],
        buckets: &Buckets,
        workers: &dyn Workers,
    ) -> Result<Vec<Result<Part>>> {
        let size = buckets.0.len().div_ceil(workers.count().saturating_mul(TASKS_PER_WORKER)).min(TASK_LOTS);
        let runs = buckets.runs(size);
        let gather = |run| lots(bag, run).collect_vec();
        let tasks = runs.par_iter().map(|run| task::encode(self.plan, node, op, self.ledger, &gather(run)));
        let answers = workers.run(tasks.collect::<Result<_>>()?)?;
        if answers.len() != runs.len() {
            return Err(NettingError::Malformed(format!("{} tasks got {} answers", runs.len(), answers.len())));
        }
        Ok(runs.par_iter().zip(answers).map(|(run, answer)| task::accept(self.plan, gather(run), &answer)).collect())
    }
}
