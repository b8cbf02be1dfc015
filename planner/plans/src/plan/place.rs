//! Decides which steps run on the nodes that own the shards. Wherever such a step's rows must go to the coordinator,
//! adds a `Dispatch` step to carry them.
//!
//! The steps that feed one `Dispatch` are a *stage*. No step is in two stages, so a step with several consumers still
//! runs once.

use backsight_store::Family;

use super::{Action, Step, StepId, Steps, push};

impl Steps {
    /// Decides where each step runs. If `eagerly` is true, every step that can run on the shards does so. Otherwise
    /// only scans and the steps under a ShardDispatch operator run there.
    pub(crate) fn place(mut self, eagerly: bool) -> Self {
        let consumers = self.consumers();
        let mut allowed = vec![eagerly; self.0.len()];
        for (id, step) in self.0.iter().enumerate().rev() {
            allowed[id] |= !step.dispatched_by.is_empty() || consumers[id].iter().any(|consumer| allowed[*consumer]);
        }
        loop {
            self.push_down(&allowed);
            let split = self.consumers_in_two_stages(&consumers);
            if split.is_empty() {
                break;
            }
            split.into_iter().for_each(|step| allowed[step] = false);
        }

        let is_root =
            |id: StepId| self[id].on_shards && consumers[id].iter().all(|consumer| !self[*consumer].on_shards);
        let roots: Vec<_> = (0..self.0.len()).map(is_root).collect();
        self.rebuild(|steps, id, step| {
            let op_ids = step.dispatched_by.clone();
            let step = push(steps, step);
            if !roots[id] {
                return step;
            }
            let dispatch = Step::after(step, steps, Action::Dispatch, "ShardDispatch", op_ids);
            push(steps, dispatch)
        })
    }

    fn push_down(&mut self, allowed: &[bool]) {
        // For each step, whether every row is on the node that owns the shard in which its record is stored. If so, all
        // duplicates of a row are on one node, and can be merged there. This is false for reverse edges, which are
        // second copies of edges, sharded by target instead of by source.
        let mut at_home: Vec<bool> = Vec::new();
        for (id, allowed) in allowed.iter().enumerate() {
            let step = &self[id];
            let follows = *allowed && step.inputs.iter().all(|input| self[*input].on_shards);
            let inputs_at_home = step.inputs.iter().all(|input| at_home[*input]);
            let (on_shards, is_at_home) = match &step.action {
                Action::Scan(scan) => (true, !scan.families.contains(&Family::ReverseEdges)),
                Action::Table(_) => (true, true),
                Action::Merge(_) => (follows && inputs_at_home, true),
                Action::Filter(_) | Action::Project(_) | Action::Sort(_) | Action::Head(_) | Action::Partial(_) => {
                    (follows, inputs_at_home)
                }
                Action::Walk(_)
                | Action::Arrivals
                | Action::Limit { .. }
                | Action::NullRepeats
                | Action::Final(_)
                | Action::Dispatch => (false, false),
            };
            self.0[id].on_shards = on_shards;
            at_home.push(is_at_home);
        }
    }

    /// Finds the steps on the shards that share an input with a step in another stage or on the coordinator.
    fn consumers_in_two_stages(&self, consumers: &[Vec<StepId>]) -> Vec<StepId> {
        let mut stages = vec![None; self.0.len()];
        let mut split = Vec::new();
        for id in (0..self.0.len()).rev().filter(|id| self[*id].on_shards) {
            let first = consumers[id].first().and_then(|consumer| stages[*consumer]);
            let agree = consumers[id].iter().all(|consumer| stages[*consumer] == first);
            stages[id] = Some(first.filter(|_| agree).unwrap_or(id));
            split.extend(consumers[id].iter().filter(|consumer| !agree && self[**consumer].on_shards));
        }
        split
    }
}
