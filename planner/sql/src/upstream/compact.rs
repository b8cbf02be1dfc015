//! Copies batches that are slices of much larger buffers, before they are sorted.
//!
//! A grouping emits its result as slices of one huge batch. A sort counts the whole batch's memory once for each slice,
//! and so hits its memory limit while using far less.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, make_array};
use arrow::datatypes::DataType;
use backsight_runtime::exec::{self, Exec};
use datafusion::common::scalar::copy_array_data;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use futures::StreamExt;

/// The allowance for unused buffer space. A column is copied if `buffer bytes > 2 * used bytes + SPARE_BYTES`.
const SPARE_BYTES: usize = 64 << 10;

pub(crate) fn before_sorts(plan: Exec) -> Result<Exec> {
    let rewrite = |plan: Exec| {
        let Some(sort) = plan.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none()) else {
            return Ok(Transformed::no(plan));
        };
        let input = Arc::new(CompactExec(Arc::clone(sort.input())));
        let sort = SortExec::new(sort.expr().clone(), input).with_preserve_partitioning(sort.preserve_partitioning());
        Ok(Transformed::yes(Arc::new(sort) as Exec))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

fn compact(column: &ArrayRef) -> Result<ArrayRef> {
    let is_wasteful = |used: usize| column.get_buffer_memory_size() > 2 * used + SPARE_BYTES;
    let views = size_of::<u128>() * column.len();
    Ok(match column.data_type() {
        DataType::Utf8View if is_wasteful(views + column.as_string_view().total_buffer_bytes_used()) => {
            // Copy first, because `gc` reuses the buffer of views if every string is stored inline in its view.
            Arc::new(make_array(copy_array_data(&column.to_data())).as_string_view().gc())
        }
        DataType::Utf8View => Arc::clone(column),
        data_type if data_type.is_nested() || is_wasteful(column.to_data().get_slice_memory_size()?) => {
            make_array(copy_array_data(&column.to_data()))
        }
        _ => Arc::clone(column),
    })
}

#[derive(Debug)]
pub(crate) struct CompactExec(pub Exec);

impl ExecutionPlan for CompactExec {
    fn name(&self) -> &str {
        "CompactExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Exec> {
        vec![&self.0]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Exec>) -> Result<Exec> {
        Ok(Arc::new(Self(inputs.swap_remove(0))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.0.execute(partition, context)?.map(|batch: Result<RecordBatch>| {
            let batch = batch?;
            exec::batch_of(
                batch.schema_ref(),
                batch.columns().iter().map(compact).collect::<Result<_>>()?,
                batch.num_rows(),
            )
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for CompactExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
