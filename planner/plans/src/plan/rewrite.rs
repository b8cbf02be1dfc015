//! Rewrites that save work and change no answer. None touches a step that has a second consumer.

use backsight_runtime::Result;
use backsight_store::{Column, Family};
use itertools::Itertools;

use super::{Action, RowSelection, Scan, Step, Steps, push};

/// The largest limit for which a sort keeps a top-k heap. Above it a full sort is safer, because a heap cannot spill.
const MAX_TOP_K: usize = 100_000;

impl Steps {
    pub(crate) fn rewrite(self) -> Result<Self> {
        let mut steps = self.fuse_filters().push_limits();
        steps.0.iter_mut().for_each(choose_families);
        steps.shorten_counts()?;
        Ok(steps)
    }

    /// Predicate pushdown: when a filter follows a scan, moves into the scan the conditions that the store can check
    /// before it builds any columns.
    fn fuse_filters(self) -> Self {
        let is_shared = self.consumers().iter().map(|consumers| consumers.len() > 1).collect_vec();
        let has_shared_input =
            self.0.iter().map(|step| step.inputs.iter().any(|input| is_shared[*input])).collect_vec();
        self.rebuild(|steps, id, mut step| {
            if let (Action::Filter(predicate), &[input], false) =
                (&mut step.action, &step.inputs[..], has_shared_input[id])
                && let Step { action: Action::Scan(scan), op_ids, dispatched_by, .. } = &mut steps[input]
            {
                *predicate = scan.predicate.absorb(std::mem::take(predicate));
                op_ids.extend(step.op_ids.iter().filter(|id| !op_ids.contains(id)).collect_vec());
                if predicate.passes_everything() {
                    dispatched_by.append(&mut step.dispatched_by);
                    return input;
                }
            }
            if let (Action::Filter(predicate), &[input], false) = (&step.action, &step.inputs[..], has_shared_input[id])
                && let Action::Table(parts) = &mut steps[input].action
            {
                parts.conditions.extend(predicate.condition.iter().map(|condition| condition.expr.clone()));
                parts.logseqs = predicate.logseqs.clone();
            }
            push(steps, step)
        })
    }

    /// Limit pushdown: makes each node send at most `offset + limit` rows, and passes that count to the sort or scan
    /// that feeds the limit.
    fn push_limits(self) -> Self {
        let consumers = self.consumers();
        let mut is_shared = Vec::<bool>::new();
        self.rebuild(|steps, id, mut step| {
            if let Action::Limit { offset, limit: Some(limit) } = step.action
                && !is_shared[step.inputs[0]]
            {
                let rows = offset + limit;
                let mut source = step.inputs[0];
                let mut is_filtered = false;
                while matches!(steps[source].action, Action::Filter(_) | Action::Project(_))
                    && !is_shared[steps[source].inputs[0]]
                {
                    is_filtered |= matches!(steps[source].action, Action::Filter(_));
                    source = steps[source].inputs[0];
                }
                match &mut steps[source].action {
                    Action::Scan(scan) => scan.expected_rows = Some(rows),
                    Action::Sort(fetch) if !is_filtered && rows <= MAX_TOP_K => *fetch = Some(rows.max(1)),
                    _ => {}
                }
                let head = Step::after(step.inputs[0], steps, Action::Head(rows), step.name, step.op_ids.clone());
                step.inputs[0] = push(steps, head);
                is_shared.push(false);
            }
            is_shared.push(consumers[id].len() > 1);
            push(steps, step)
        })
    }
}

/// Stops a scan from reading a kind of record, artifacts or edges, if its predicate rules out that whole kind. If the
/// predicate constrains the edges' targets but not their sources, the scan reads the reverse edges instead: a second
/// copy of the edges, sharded by target.
fn choose_families(step: &mut Step) {
    let Action::Scan(Scan { families, rows: RowSelection::All, predicate, .. }) = &mut step.action else { return };
    let choose = |family: &Family| match predicate.for_family(*family, Column::ToNode)? {
        filter if filter.to.is_some() && filter.from.is_none() => Some(Family::ReverseEdges),
        _ => Some(*family),
    };
    *families = families.iter().filter_map(choose).collect();
}
