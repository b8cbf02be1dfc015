//! Gets each batch ready for the operator that consumes it. Mostly that means checking that the operator will not turn
//! the batch into something far larger, since it could not be interrupted while doing so.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use backsight_runtime::exec::Exec;
use backsight_runtime::memory::batch_size::{self, bytes_of, longest, widest};
use backsight_runtime::{RunMode, check_room};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, InListExpr, Literal};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::unnest::UnnestExec;

/// The size check is skipped if an operator's expressions use each column at most this many times, and their constants
/// total at most `HARMLESS_CONSTANT_BYTES`.
const HARMLESS_USES: usize = 2;
const HARMLESS_CONSTANT_BYTES: usize = 512;

/// What an operator does with the rows of its input.
#[derive(Clone, Debug)]
pub(super) enum Consumer {
    /// It holds on to them, as a sort does.
    Sort,
    /// It may fill a whole batch with copies of any one row, as a join or a window does.
    Repeats,
    /// It repeats each row for every item of the lists in these columns, all in one batch.
    Unnest(Vec<usize>),
    /// It computes expressions. Each may copy the columns and the constants that it uses into every row.
    Computes {
        /// How often each column is used, by its position.
        uses: BTreeMap<usize, usize>,
        constant_bytes: usize,
    },
    Other,
}

impl Consumer {
    pub(super) fn of(operator: &Exec) -> Result<Self> {
        if let Some(unnest) = operator.downcast_ref::<UnnestExec>() {
            return Ok(Self::Unnest(
                unnest.list_column_indices().iter().map(|list| list.index_in_input_schema).collect(),
            ));
        }
        let reads_rows = |aggregate: &AggregateExec| {
            matches!(
                aggregate.mode(),
                AggregateMode::Partial | AggregateMode::Single | AggregateMode::SinglePartitioned
            )
        };
        if operator.is::<ProjectionExec>()
            || operator.is::<FilterExec>()
            || operator.downcast_ref::<AggregateExec>().is_some_and(reads_rows)
        {
            return Self::of_expressions(operator);
        }
        Ok(match operator.name() {
            _ if operator.is::<SortExec>() && operator.fetch().is_none() => Self::Sort,
            name if name.ends_with("JoinExec") || name.ends_with("WindowAggExec") => Self::Repeats,
            _ => Self::Other,
        })
    }

    fn of_expressions(operator: &Exec) -> Result<Self> {
        let mut uses = BTreeMap::<usize, usize>::new();
        let mut constant_bytes = 0;
        let mut count = |node: &Arc<dyn PhysicalExpr>| {
            if let Some(column) = node.downcast_ref::<Column>() {
                *uses.entry(column.index()).or_default() += 1;
            } else if let Some(literal) = node.downcast_ref::<Literal>() {
                constant_bytes += literal.value().size() - size_of_val(literal.value());
            }
            // The values after `IN` are looked up, and never copied.
            Ok(if node.is::<InListExpr>() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        };
        operator.apply_expressions(&mut |expr| expr.apply(&mut count).map(|_| TreeNodeRecursion::Continue))?;
        let is_harmless = constant_bytes <= HARMLESS_CONSTANT_BYTES && uses.values().all(|uses| *uses <= HARMLESS_USES);
        Ok(if is_harmless { Self::Other } else { Self::Computes { uses, constant_bytes } })
    }

    pub(super) fn prepare(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let widest_row_without = |skipped: &[usize]| -> usize {
            let columns = batch.columns().iter().enumerate().filter(|(at, _)| !skipped.contains(at));
            columns.map(|(_, column)| widest(column)).sum()
        };
        match self {
            Self::Other => {}
            Self::Sort => return batch_size::compact(&batch),
            Self::Repeats => batch_size::check(widest_row_without(&[]), RunMode::current().batch_rows)?,
            Self::Unnest(lists) => {
                let row_bytes = widest_row_without(lists);
                batch_size::check(row_bytes, RunMode::current().batch_rows)?;
                check_room(
                    row_bytes.saturating_mul(lists.iter().map(|at| longest(batch.column(*at))).max().unwrap_or(0)),
                )?;
            }
            Self::Computes { uses, constant_bytes } => {
                let used = uses.iter().filter_map(|(at, uses)| Some(uses * bytes_of(batch.columns().get(*at)?)));
                batch_size::check(used.sum::<usize>() / batch.num_rows().max(1) + constant_bytes, batch.num_rows())?;
            }
        }
        Ok(batch)
    }
}
