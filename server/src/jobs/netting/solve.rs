//! Runs the netting solver's partitions as tasks on the cluster's nodes.

use arrow::array::RecordBatch;
use backsight_netting::{NettingError, Plan, Workers, solve_task};
use backsight_store::job::Spill;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::jobs::scheduler::{Scheduler, Task};
use crate::jobs::workspace::Workspace;
use crate::{Error, Result};

/// The task that runs the netting solver on some of the ledger's partitions, which can be solved independently.
#[derive(Serialize, Deserialize)]
pub(in crate::jobs) struct Solve {
    plan: String,
    lots: Spill,
}

impl Task for Solve {
    type Output = Spill;

    fn kind() -> String {
        format!("net solve {}", backsight_netting::VERSION)
    }

    fn run(&self, workspace: &Workspace) -> Result<Spill> {
        let plan = Plan::parse(&self.plan)?;
        let solve = |lots: &RecordBatch| solve_task(&plan, lots, &|| workspace.is_stopped());
        let lots = workspace.read_spill(&self.lots)?;
        // A node runs a task for each of its cores, so one task needs few threads.
        workspace.spill(workspace.in_parallel(2, || lots.iter().map(solve).collect::<Result<Vec<_>, _>>())??)
    }
}

/// Lets the netting solver use the cluster's nodes as its pool of workers.
pub(super) struct ClusterWorkers<'a> {
    plan: &'a Plan,
    scheduler: &'a Scheduler,
    workspace: &'a Workspace,
    count: usize,
    /// The error that made the tasks fail. It is kept here because a `NettingError` can carry only the error's message.
    pub failure: Mutex<Option<Error>>,
}

impl<'a> ClusterWorkers<'a> {
    pub(super) fn new(plan: &'a Plan, scheduler: &'a Scheduler, workspace: &'a Workspace) -> Self {
        Self { plan, scheduler, workspace, count: scheduler.nodes(), failure: Mutex::default() }
    }

    fn distribute(&self, lots: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        let task = |lots| {
            Result::<_>::Ok(Solve { plan: self.plan.canonical().to_owned(), lots: self.workspace.spill([lots])? })
        };
        let answers =
            self.workspace.wait(self.scheduler.distribute("solving", lots.into_iter().map(task).try_collect()?))?;
        answers.iter().map(|answer| self.workspace.read_spill(answer)).flatten_ok().collect()
    }
}

impl Workers for ClusterWorkers<'_> {
    fn count(&self) -> usize {
        self.count
    }

    fn run(&self, tasks: Vec<RecordBatch>) -> backsight_netting::Result<Vec<RecordBatch>> {
        self.distribute(tasks).map_err(|error| NettingError::Unavailable(self.failure.lock().insert(error).to_string()))
    }
}
