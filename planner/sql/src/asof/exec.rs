//! The physical operator of the as-of join. It tells DataFusion how its inputs must be partitioned and sorted.

use std::fmt;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{Field, Schema};
use backsight_runtime::exec::{self, Exec};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExpr, PhysicalSortExpr,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    SendableRecordBatchStream,
};
use itertools::Itertools;

use super::merge;

/// The complete description of an as-of join. It is also the message that is sent to other nodes.
///
/// A join that looks forward in time sorts its times in descending order. So in either direction, a left row matches
/// the last right row that sorts before it.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Spec {
    /// The column positions of the left side's join keys, followed by that of its time column.
    #[prost(uint32, repeated, tag = 1)]
    pub left: Vec<u32>,
    /// The column positions of the right side's join keys, followed by that of its time column.
    #[prost(uint32, repeated, tag = 2)]
    pub right: Vec<u32>,
    #[prost(bool, tag = 3)]
    pub looks_forward: bool,
    /// Whether equal times do not match.
    #[prost(bool, tag = 4)]
    pub is_strict: bool,
    #[prost(bool, tag = 5)]
    pub is_outer: bool,
    /// The order of right rows that have the same time.
    #[prost(message, repeated, tag = 6)]
    pub ties: Vec<Tie>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Tie {
    #[prost(uint32, tag = 1)]
    position: u32,
    #[prost(bool, tag = 2)]
    is_descending: bool,
    #[prost(bool, tag = 3)]
    nulls_first: bool,
}

impl Spec {
    /// Adds a key of the right side's natural order, to break ties between equal times.
    pub(super) fn break_ties(&mut self, position: u32, is_ascending: bool, nulls_first: bool) {
        let is_descending = is_ascending == self.looks_forward;
        self.ties.push(Tie { position, is_descending, nulls_first: nulls_first != self.looks_forward });
    }

    /// Returns the sort order that one input needs, as column positions with their options: the join keys, and then the
    /// time. `side` is 0 for left and 1 for right. Nulls sort first, so a left row with a null time comes before every
    /// right row with the same keys, and matches none.
    pub(super) fn order(&self, side: usize) -> Vec<(usize, SortOptions)> {
        let columns = [&self.left, &self.right][side];
        let options = |at| SortOptions::new(self.looks_forward && at == columns.len(), true);
        (1..).zip(columns).map(|(at, position)| (*position as usize, options(at))).collect()
    }
}

#[derive(Debug)]
pub(crate) struct AsOfJoinExec {
    pub spec: Spec,
    inputs: Vec<Exec>,
    properties: Arc<PlanProperties>,
}

impl AsOfJoinExec {
    pub(crate) fn new(spec: Spec, inputs: Vec<Exec>) -> Self {
        let nullable = |field: &Arc<Field>| field.as_ref().clone().with_nullable(true);
        let fields = inputs.iter().flat_map(|input| input.schema().fields().iter().map(nullable).collect_vec());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(Schema::new(fields.collect_vec()))),
            Partitioning::UnknownPartitioning(exec::partitions(&inputs[0])),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { spec, inputs, properties: Arc::new(properties) }
    }

    fn column(&self, side: usize, position: usize) -> Arc<dyn PhysicalExpr> {
        Arc::new(Column::new(self.inputs[side].schema().field(position).name(), position))
    }
}

impl ExecutionPlan for AsOfJoinExec {
    fn name(&self) -> &str {
        "AsOfJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Exec> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        if self.spec.left.len() == 1 {
            return InputDistributionRequirements::new(vec![Distribution::SinglePartition; 2]);
        }
        let keys = |side| self.spec.order(side).into_iter().dropping_back(1).map(move |(at, _)| self.column(side, at));
        InputDistributionRequirements::co_partitioned(
            [0, 1].map(|side| Distribution::KeyPartitioned(keys(side).collect())).into(),
        )
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let ties = self
            .spec
            .ties
            .iter()
            .map(|tie| (tie.position as usize, SortOptions::new(tie.is_descending, tie.nulls_first)));
        let orders = [self.spec.order(0), self.spec.order(1).into_iter().chain(ties).collect()];
        let required = |(side, order): (usize, Vec<(usize, SortOptions)>)| {
            let keys = order.into_iter().map(|(at, options)| PhysicalSortExpr::new(self.column(side, at), options));
            LexOrdering::new(keys).map(OrderingRequirements::from)
        };
        orders.into_iter().enumerate().map(required).collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Exec>) -> Result<Exec> {
        Ok(Arc::new(Self::new(self.spec.clone(), inputs)))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let [left, right] = [0, 1].map(|side| self.inputs[side].execute(partition, Arc::clone(&context)));
        let batches = merge::merge(self.spec.clone(), left?, right?, self.schema())?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for AsOfJoinExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [left, right] =
            [0, 1].map(|side| self.spec.order(side).iter().map(|(at, _)| self.column(side, *at)).join(", "));
        let direction = if self.spec.looks_forward { "<" } else { ">" };
        let equal = if self.spec.is_strict { "" } else { "=" };
        write!(formatter, "AsOfJoinExec: ({left}) {direction}{equal} ({right}), outer={}", self.spec.is_outer)
    }
}
