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

/// The result of solving several partitions: the groups made, and the lots left unmatched, in any order.
type ChunkResult = (Groups, Vec<Lot>);

impl Solver<'_> {
    pub(super) fn partition(&self, node: NodeId, op: &Partition, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        let by = self.ledger.scalars(op.by);
        let buckets = Buckets::by(bag, |lot| by.of(lot));
        let results: Vec<Result<ChunkResult>> = match self
            .workers
            .filter(|_| op.is_distributable && !buckets.0.is_empty())
        {
            Some(workers) => self.distribute(node, op, bag, &buckets, workers)?,
            None if bag.len() <= PARALLEL_LOTS => vec![self.run_buckets(op.inner, bag, &buckets.0)],
            None => {
                buckets.chunks(PARALLEL_LOTS).par_iter().map(|chunk| self.run_buckets(op.inner, bag, chunk)).collect()
            }
        };
        drop(buckets);
        bag.retain(|&lot| by.of(lot).is_none());
        for result in results {
            let (groups, residual) = result?;
            out.append(groups)?;
            bag.extend(residual);
        }
        bag.sort_unstable_by_key(|lot| lot.id);
        Ok(())
    }

    fn run_buckets(&self, inner: NodeId, bag: &[Lot], chunk: &[Entry]) -> Result<ChunkResult> {
        let mut groups = Groups::with_capacity(chunk.len() / 2, chunk.len());
        let mut residual = Vec::new();
        let mut own = Vec::new();
        for bucket in buckets(chunk) {
            own.extend(lots(bag, bucket));
            self.run(inner, &mut own, &mut groups)?;
            residual.append(&mut own);
        }
        Ok((groups, residual))
    }

    fn distribute(
        &self,
        node: NodeId,
        op: &Partition,
        bag: &[Lot],
        buckets: &Buckets,
        workers: &dyn Workers,
    ) -> Result<Vec<Result<ChunkResult>>> {
        let size = buckets.0.len().div_ceil(workers.count().saturating_mul(TASKS_PER_WORKER)).min(TASK_LOTS);
        let chunks = buckets.chunks(size);
        let gather = |chunk| lots(bag, chunk).collect_vec();
        let tasks = chunks.par_iter().map(|chunk| task::encode(self.plan, node, op, self.ledger, &gather(chunk)));
        let answers = workers.run(tasks.collect::<Result<_>>()?)?;
        if answers.len() != chunks.len() {
            return Err(NettingError::Malformed(format!("{} tasks got {} answers", chunks.len(), answers.len())));
        }
        Ok(chunks
            .par_iter()
            .zip(answers)
            .map(|(chunk, answer)| task::accept(self.plan, gather(chunk), &answer))
            .collect())
    }
}
