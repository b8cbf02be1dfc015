//! The last step before a physical plan runs, on each node: every operator is wrapped in a [`SupervisedExec`].
//!
//! The wrapper is where a query can be interrupted, and where its batches are checked for size. It is transparent: it
//! reports the name, the children and the metrics of its operator. So `EXPLAIN ANALYZE` can still match a worker's
//! metrics to the coordinator's plan.
//!
//! It also runs two kinds of operator in its own way, so that they can spill: see [`window`] and [`nested_loop`].

mod consumer;
mod nested_loop;
mod window;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use backsight_runtime::exec::{self, Exec};
use backsight_runtime::{QueryError, RunMode};
use consumer::Consumer;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use datafusion_distributed::{DistributedExec, NetworkBoundaryExt, Stage};
use futures::{StreamExt, TryStreamExt};
use nested_loop::BlockJoin;

/// Wraps the operators of a plan that run on this node. The operators of a stage that has yet to be sent are wrapped by
/// the node that receives it.
pub fn supervise(plan: Exec) -> Result<Exec> {
    wrap(plan, Consumer::Other)
}

fn wrap(plan: Exec, consumer: Consumer) -> Result<Exec> {
    if plan.as_network_boundary().is_some_and(|boundary| matches!(boundary.input_stage(), Stage::Local(_))) {
        // This network boundary is replaced when its stage is sent. A wrapper directly around it would be mistaken for
        // the boundary, and replaced too. So put a pass-through operator above the boundary, and wrap that.
        return Ok(match consumer {
            Consumer::Other => plan,
            _ => SupervisedExec::wrapping(Arc::new(CooperativeExec::new(plan)), consumer),
        });
    }
    let children = plan.children();
    let operator = match children.is_empty() {
        true => plan,
        false => {
            let consumer = Consumer::of(&plan)?;
            let children = children.into_iter().map(|child| wrap(Arc::clone(child), consumer.clone()));
            with_children(&plan, children.collect::<Result<_>>()?)?
        }
    };
    Ok(if operator.is::<DistributedExec>() { operator } else { SupervisedExec::wrapping(operator, consumer) })
}

/// Replaces an operator's children with others that have the same properties.
fn with_children(operator: &Exec, children: Vec<Exec>) -> Result<Exec> {
    Arc::clone(operator).replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Keep))
}

struct SupervisedExec {
    operator: Exec,
    /// The kind of operator that reads this operator's output.
    consumer: Consumer,
    /// How to run the operator out of core, if it is a join without keys.
    in_blocks: Option<Arc<BlockJoin>>,
}

impl SupervisedExec {
    fn wrapping(operator: Exec, consumer: Consumer) -> Exec {
        Arc::new(Self { in_blocks: BlockJoin::of(&operator), operator, consumer })
    }

    fn around(&self, operator: Exec) -> Exec {
        Self::wrapping(operator, self.consumer.clone())
    }
}

impl ExecutionPlan for SupervisedExec {
    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = match (self.operator.downcast_ref::<WindowAggExec>(), &self.in_blocks) {
            (Some(operator), _) => window::execute(operator, partition, context)?,
            (_, Some(join)) if RunMode::current().is_out_of_core => join.execute(partition, context),
            _ => self.operator.execute(partition, context)?.boxed(),
        };
        let consumer = self.consumer.clone();
        let batches = exec::supervised(batches).map(move |batch| consumer.prepare(batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.map_err(QueryError::for_the_wire))))
    }

    fn name(&self) -> &str {
        self.operator.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.operator.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.operator.properties()
    }

    fn children(&self) -> Vec<&Exec> {
        self.operator.children()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.operator.metrics()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.operator.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Exec>) -> Result<Exec> {
        Ok(self.around(with_children(&self.operator, children)?))
    }

    fn reset_state(self: Arc<Self>) -> Result<Exec> {
        Ok(self.around(Arc::clone(&self.operator).reset_state()?))
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Exec> {
        Some(self.around(self.operator.with_new_state(state)?))
    }
}

impl DisplayAs for SupervisedExec {
    fn fmt_as(&self, format: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt_as(format, formatter)
    }
}

impl fmt::Debug for SupervisedExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt(formatter)
    }
}
