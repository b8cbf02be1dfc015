//! Shows the steps of an explained plan: as a tree for a person, or as rows for a program.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, ListArray, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;
use backsight_output::escape_controls;
use backsight_planner::columns::{batch, numbers};
use backsight_proto::{ExplainedStep, StepRun};
use itertools::Itertools;

use crate::Result;

/// The depth beyond which steps are indented no further.
const MAX_INDENT: usize = 30;

fn runs_on(step: &ExplainedStep) -> &'static str {
    if step.on_shards { "shards" } else { "coordinator" }
}

/// Draws the last step first, with each step's inputs under it. A step that feeds several others is drawn in full once.
pub(super) fn tree(steps: &[ExplainedStep]) -> String {
    let mut lines = Vec::new();
    let mut drawn = BTreeSet::new();
    let mut pending: Vec<_> = steps.last().map(|result| (result, 0)).into_iter().collect();
    while let Some((step, depth)) = pending.pop() {
        let indent = "  ".repeat(MAX_INDENT.min(depth));
        if !drawn.insert(step.step) {
            lines.push(format!("{indent}#{} {}, as above", step.step, step.operator));
            continue;
        }
        let operators =
            if step.op_ids.is_empty() { String::new() } else { format!("op {}, ", step.op_ids.iter().join("+")) };
        lines.push(format!("{indent}#{} {} ({operators}{}): {}", step.step, step.operator, runs_on(step), step.detail));
        lines.extend(step.runs.iter().map(|run| format!("{indent}  · {}", describe(run))));
        pending.extend(step.inputs.iter().rev().filter_map(|input| Some((steps.get(*input as usize)?, depth + 1))));
    }
    lines.iter().map(|line| escape_controls(line)).join("\n")
}

fn describe(run: &StepRun) -> String {
    let work = format!("{}: {} rows in {:.1?}", run.node, run.rows, Duration::from_nanos(run.nanos));
    if run.shards.is_empty() {
        return work;
    }
    let StepRun { segments_read: read, segments_cached: cached, segments_pruned: pruned, .. } = run;
    format!("{work}; shards {}; segments {read} read, {cached} cached, {pruned} pruned", run.shards.iter().join(" "))
}

/// One row for each step on each node that ran the step. A step that did not run gets one row.
pub(super) fn rows(steps: &[ExplainedStep]) -> Result<RecordBatch> {
    type Row<'a> = (&'a ExplainedStep, Option<&'a StepRun>);

    let mut rows: Vec<Row<'_>> = Vec::new();
    for step in steps {
        rows.extend(step.runs.iter().map(Some).pad_using(1, |_| None).map(|run| (step, run)));
    }
    let text = |value: for<'a> fn(&Row<'a>) -> Option<&'a str>| {
        Arc::new(rows.iter().map(value).collect::<StringArray>()) as ArrayRef
    };
    let count = |value: fn(&StepRun) -> u64| {
        Arc::new(rows.iter().map(|(_, run)| run.map(|run| value(run).cast_signed())).collect::<Int64Array>())
            as ArrayRef
    };
    let list = |values: fn(&Row<'_>) -> Option<Vec<i64>>| {
        let lists = rows.iter().map(|row| values(row).map(|values| values.into_iter().map(Some)));
        Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)) as ArrayRef
    };
    let columns = [
        ("step", numbers(&rows, |(step, _)| step.step.into())),
        ("operator", text(|(step, _)| Some(&step.operator))),
        ("op_ids", list(|(step, _)| Some(step.op_ids.iter().map(|id| id.cast_signed()).collect()))),
        ("inputs", list(|(step, _)| Some(step.inputs.iter().map(|input| (*input).into()).collect()))),
        ("runs_on", text(|(step, _)| Some(runs_on(step)))),
        ("detail", text(|(step, _)| Some(&step.detail))),
        ("node", text(|(_, run)| run.map(|run| run.node.as_str()))),
        ("shards", list(|(_, run)| run.map(|run| run.shards.iter().map(|shard| (*shard).into()).collect()))),
        ("rows", count(|run| run.rows)),
        ("nanos", count(|run| run.nanos)),
        ("segments_read", count(|run| run.segments_read)),
        ("segments_cached", count(|run| run.segments_cached)),
        ("segments_pruned", count(|run| run.segments_pruned)),
    ];
    Ok(batch(columns)?)
}
