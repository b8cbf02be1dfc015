//! The as-of join, which gives each left row the nearest right row in time that has the same keys.
//!
//! Both sides are partitioned by their keys and sorted, and then merged. So the join runs on every node, its sorts
//! spill, and it holds only a few batches itself. This file has the logical operator, `exec` the physical one, and
//! `merge` the algorithm.

mod exec;
mod merge;

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use backsight_runtime::exec::Exec;
use datafusion::catalog::Session;
use datafusion::common::{DFSchemaRef, JoinType, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, Operator, UserDefinedLogicalNode, UserDefinedLogicalNodeCore, build_join_schema,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
pub(crate) use exec::{AsOfJoinExec, Spec};
use itertools::Itertools;

use crate::algebra::AsOf;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct AsOfJoin {
    join: AsOf,
    inputs: [LogicalPlan; 2],
    schema: DFSchemaRef,
}

impl AsOfJoin {
    pub(crate) fn new(join: AsOf, inputs: [LogicalPlan; 2]) -> Result<Self> {
        let schema = Arc::new(build_join_schema(inputs[0].schema(), inputs[1].schema(), &JoinType::Left)?);
        Ok(Self { join, inputs, schema })
    }
}

impl From<AsOfJoin> for LogicalPlan {
    fn from(join: AsOfJoin) -> Self {
        Self::Extension(Extension { node: Arc::new(join) })
    }
}

impl PartialOrd for AsOfJoin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (&self.join, &self.inputs).partial_cmp(&(&other.join, &other.inputs))
    }
}

impl UserDefinedLogicalNodeCore for AsOfJoin {
    fn name(&self) -> &str {
        "AsOfJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [left, right] = self.join.columns.each_ref().map(|columns| columns.join(", "));
        write!(formatter, "AsOfJoin: ({left}) {} ({right})", self.join.operator)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok(inputs) = inputs.try_into() else { return internal_err!("a join has two inputs") };
        Self::new(self.join.clone(), inputs)
    }

    /// Asks for every input column, since unused columns were already dropped when this plan was built.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(self.inputs.iter().map(|input| (0..input.schema().fields().len()).collect()).collect())
    }
}

/// Makes the physical operator from the logical one.
pub(crate) struct AsOfPlanner;

#[async_trait]
impl ExtensionPlanner for AsOfPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Exec],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Exec>> {
        let Some(AsOfJoin { join, .. }) = node.as_any().downcast_ref() else { return Ok(None) };
        let position = |side: usize, name: &str| inputs[side].schema().index_of(name).map(|at| at as u32);
        let [left, right] = [0, 1].map(|side| join.columns[side].iter().map(|name| position(side, name)).try_collect());
        let mut spec = Spec {
            left: left?,
            right: right?,
            looks_forward: matches!(join.operator, Operator::Lt | Operator::LtEq),
            is_strict: matches!(join.operator, Operator::Lt | Operator::Gt),
            is_outer: join.is_outer,
            ties: Vec::new(),
        };
        for key in &join.ties {
            let Some(column) = key.expr.try_as_col() else { return internal_err!("a sort key is a column") };
            spec.break_ties(position(1, &column.name)?, key.asc, key.nulls_first);
        }
        Ok(Some(Arc::new(AsOfJoinExec::new(spec, inputs.to_vec()))))
    }
}
