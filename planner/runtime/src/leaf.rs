//! The DataFusion `ExecutionPlan` through which every source of rows is read.
//!
//! A *leaf* is an operator that shows DataFusion no children. To add one, implement [`Leaf`], which has two required
//! methods, and wrap it in a [`LeafExec`].

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
    SortOrderPushdownResult, StatisticsArgs,
};

use crate::exec::{self, Batches, Exec};

/// The kinds of leaf (source of rows) that can be sent to another node. The discriminant is the first byte of an
/// encoded leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeafKind {
    /// The part of an execution plan that runs on one node's shards.
    Fragment = 1,
    /// A scan in a SQL query.
    SqlScan = 2,
}

/// A source of rows.
pub trait Leaf: Any + Send + Sync {
    /// The operator's name in a plan.
    fn name(&self) -> &'static str;

    /// Starts one partition.
    fn open(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Batches>;

    /// What `EXPLAIN` shows after the name.
    fn details(&self) -> Option<String> {
        None
    }

    /// The bytes from which another node can make the same leaf, if it can be sent.
    fn encode(&self) -> Option<(LeafKind, Vec<u8>)> {
        None
    }

    /// Statistics of all the leaf's rows, for the optimizer.
    fn statistics(&self) -> Option<Arc<Statistics>> {
        None
    }

    /// The leaf's metrics so far.
    fn metrics(&self) -> Option<MetricsSet> {
        None
    }

    /// A leaf with the same rows in the opposite order, if they can be read backwards.
    fn reversed(&self) -> Result<Option<LeafExec>> {
        Ok(None)
    }
}

/// A [`Leaf`] as a DataFusion operator.
#[derive(Clone)]
pub struct LeafExec {
    leaf: Arc<dyn Leaf>,
    properties: Arc<PlanProperties>,
}

impl LeafExec {
    /// A leaf whose rows are in no known order.
    pub fn new(leaf: impl Leaf, schema: SchemaRef, partitions: usize) -> Self {
        Self::sorted(leaf, schema, partitions, Vec::new())
    }

    /// A leaf in which every partition is sorted by every one of `orders`.
    pub fn sorted(leaf: impl Leaf, schema: SchemaRef, partitions: usize, orders: Vec<Vec<PhysicalSortExpr>>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, orders),
            Partitioning::UnknownPartitioning(partitions.max(1)),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { leaf: Arc::new(leaf), properties: Arc::new(properties) }
    }

    /// The leaf inside an operator, if the operator is a leaf of this type.
    pub fn find<L: Leaf>(exec: &Exec) -> Option<&L> {
        let leaf: &dyn Any = &*exec.downcast_ref::<Self>()?.leaf;
        leaf.downcast_ref()
    }

    pub(crate) fn encode(&self) -> Option<(LeafKind, Vec<u8>)> {
        self.leaf.encode()
    }
}

impl ExecutionPlan for LeafExec {
    fn name(&self) -> &str {
        self.leaf.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Exec> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Exec>) -> Result<Exec> {
        Ok(self)
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], arguments: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let known = self.leaf.statistics().filter(|_| arguments.partition().is_none());
        Ok(known.unwrap_or_else(|| Arc::new(Statistics::new_unknown(&self.schema()))))
    }

    /// Offers to read the rows backwards to satisfy a sort. Rows that tie would be reversed too, so the order is
    /// reported as inexact and DataFusion keeps its sort. The gain is that a sort with a limit can stop early.
    fn try_pushdown_sort(&self, order: &[PhysicalSortExpr]) -> Result<SortOrderPushdownResult<Exec>> {
        Ok(match self.leaf.reversed()? {
            Some(reversed) if reversed.properties.eq_properties.ordering_satisfy(order.iter().take(1).cloned())? => {
                SortOrderPushdownResult::Inexact { inner: Arc::new(reversed) }
            }
            _ => SortOrderPushdownResult::Unsupported,
        })
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = exec::supervised(self.leaf.open(partition, &context)?);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.leaf.metrics()
    }
}

impl DisplayAs for LeafExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())?;
        self.leaf.details().map_or(Ok(()), |details| write!(formatter, ": {details}"))
    }
}

impl fmt::Debug for LeafExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, formatter)
    }
}
