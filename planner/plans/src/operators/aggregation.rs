//! Aggregation, in two phases: each shard's rows become partial states, and only those go to the coordinator.

use std::sync::Arc;

use backsight_runtime::Result;
use backsight_runtime::exec::{self, Exec};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};

use crate::plan::Aggregation;

pub(super) fn partial(input: Exec, aggregation: &Aggregation) -> Result<Exec> {
    let mode = if aggregation.takes_states { AggregateMode::PartialReduce } else { AggregateMode::Partial };
    phase(mode, input, aggregation)
}

pub(super) fn combine(partials: Exec, aggregation: &Aggregation) -> Result<Exec> {
    phase(AggregateMode::Final, exec::gather(partials, &[], None)?, aggregation)
}

fn phase(mode: AggregateMode, input: Exec, aggregation: &Aggregation) -> Result<Exec> {
    let Aggregation { input: arguments, groups, functions, .. } = aggregation;
    let group =
        |at: usize| (Arc::new(Column::new(arguments.field(at).name(), at)) as _, arguments.field(at).name().clone());
    let groups = PhysicalGroupBy::new_single((0..*groups).map(group).collect());
    let filters = vec![None; functions.len()];
    Ok(Arc::new(AggregateExec::try_new(mode, groups, functions.clone(), filters, input, Arc::clone(arguments))?))
}
