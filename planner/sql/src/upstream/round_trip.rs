//! Checks that serializing a plan for another node does not change it.
//!
//! The plan is encoded and decoded again, and the two plans are compared operator by operator. Comparing their
//! encodings would not work, since whatever the encoder drops is missing from both. Comparing their `EXPLAIN` output
//! would not work either, since it shows each call by a name that was stored at planning time, and that name stays the
//! same when an option is dropped.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use backsight_runtime::exec::{self, Exec};
use datafusion::common::internal_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column, DynamicFilterPhysicalExpr};
use datafusion::physical_expr::window::{PlainAggregateWindowExpr, SlidingAggregateWindowExpr, StandardWindowExpr};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec, WindowExpr, WindowUDFExpr};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::PhysicalExtensionCodec;

/// Checks that the plan is unchanged by encoding and decoding. The error names the operator that differs. `context`
/// must have the same functions as a worker.
pub(crate) fn check(plan: &Exec, codec: &dyn PhysicalExtensionCodec, context: &TaskContext) -> Result<()> {
    let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), codec)?;
    compare(plan, &physical_plan_from_bytes_with_extension_codec(&bytes, context, codec)?)
}

fn compare(sent: &Exec, got: &Exec) -> Result<()> {
    let (sent, got) = (past_relabelling(sent), past_relabelling(got));
    let types = |plan: &Exec| plan.schema().fields().iter().map(|field| field.data_type().clone()).collect::<Vec<_>>();
    let shape = |plan: &Exec| (types(plan), exec::partitions(plan), plan.fetch(), plan.children().len());
    let line = |plan: &Exec| displayable(plan.as_ref()).one_line().to_string();
    let is_same = sent.name() == got.name()
        && shape(sent) == shape(got)
        && are_same(&expressions(sent)?, &expressions(got)?)
        && hidden_options(sent) == hidden_options(got)
        && (!sent.name().contains("Join") || line(sent) == line(got));
    if !is_same {
        return internal_err!("{} would arrive as {}", line(sent).trim_end(), line(got).trim_end());
    }
    sent.children().into_iter().zip(got.children()).try_for_each(|(sent, got)| compare(sent, got))
}

/// Returns the first operator of `plan` that is not a projection which passes every value through. A union adds such a
/// projection to each branch whose columns it makes nullable.
fn past_relabelling(plan: &Exec) -> &Exec {
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else { return plan };
    let fields = projection.input().schema().fields().clone();
    let is_unchanged = |(at, (output, field)): (usize, (&ProjectionExpr, &FieldRef))| {
        let cast = output.expr.downcast_ref::<CastExpr>().filter(|cast| cast.cast_type() == field.data_type());
        cast.map_or(&output.expr, CastExpr::expr).downcast_ref::<Column>().is_some_and(|column| column.index() == at)
    };
    let outputs = projection.expr();
    match outputs.len() == fields.len() && outputs.iter().zip(&fields).enumerate().all(is_unchanged) {
        true => past_relabelling(projection.input()),
        false => plan,
    }
}

/// An operator's expressions, without the dynamic filter that a sort makes for itself.
fn expressions(plan: &Exec) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let mut found = Vec::new();
    plan.apply_expressions(&mut |expr| {
        found.extend(expr.downcast_ref::<DynamicFilterPhysicalExpr>().is_none().then(|| Arc::clone(expr)));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

fn are_same(sent: &[Arc<dyn PhysicalExpr>], got: &[Arc<dyn PhysicalExpr>]) -> bool {
    let operands = |expr: &Arc<dyn PhysicalExpr>| expr.children().into_iter().cloned().collect::<Vec<_>>();
    let is_same_node = |sent: &Arc<dyn PhysicalExpr>, got: &Arc<dyn PhysicalExpr>| {
        // A decoded cast forgets whether its result may be null, which changes no value.
        if let (Some(sent), Some(got)) = (sent.downcast_ref::<CastExpr>(), got.downcast_ref::<CastExpr>()) {
            return sent.cast_type() == got.cast_type() && sent.cast_options().safe == got.cast_options().safe;
        }
        match (sent.downcast_ref::<ScalarFunctionExpr>(), got.downcast_ref::<ScalarFunctionExpr>()) {
            // Avoid `==` on the calls, because it also compares their sessions' options.
            (Some(sent), Some(got)) => sent.fun() == got.fun() && sent.return_type() == got.return_type(),
            _ => **sent == **got || Arc::clone(sent).with_new_children(operands(got)).is_ok_and(|sent| *sent == **got),
        }
    };
    sent.len() == got.len()
        && sent.iter().zip(got).all(|(sent, got)| are_same(&operands(sent), &operands(got)) && is_same_node(sent, got))
}

/// Describes a window's function, frame and options. Its filter and its null treatment are available only from the end
/// of its `Debug` output.
fn window_options(call: &Arc<dyn WindowExpr>) -> String {
    let any = call.as_any();
    let from = |field: &str, text: String| text[text.rfind(field).unwrap_or(0)..].to_owned();
    let plain = any.downcast_ref::<PlainAggregateWindowExpr>().map(PlainAggregateWindowExpr::get_aggregate_expr);
    let sliding = any.downcast_ref::<SlidingAggregateWindowExpr>().map(SlidingAggregateWindowExpr::get_aggregate_expr);
    let function = any.downcast_ref::<StandardWindowExpr>().map(StandardWindowExpr::get_standard_func_expr);
    let options = match (plain.or(sliding), function.and_then(|own| own.as_any().downcast_ref::<WindowUDFExpr>())) {
        (Some(own), _) => format!("{:?} {}", aggregate_options(own), from("filter: ", format!("{call:?}"))),
        (_, Some(own)) => format!("{} {}", own.fun().name(), from("is_reversed: ", format!("{own:?}"))),
        _ => format!("{call:?}"),
    };
    let directions: Vec<_> = call.order_by().iter().map(|key| key.options).collect();
    format!("{options} {} {directions:?} {}", call.partition_by().len(), call.get_window_frame())
}

fn aggregate_options(call: &AggregateFunctionExpr) -> (&str, bool, bool) {
    (call.fun().name(), call.is_distinct(), call.ignore_nulls())
}

/// The options of an aggregate or window operator that comparing its expressions would miss.
fn hidden_options(plan: &Exec) -> Vec<String> {
    let of_windows = |calls: &[Arc<dyn WindowExpr>]| calls.iter().map(window_options).collect();
    if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let calls = aggregate.aggr_expr().iter().zip(aggregate.filter_expr());
        let options = calls.map(|(call, filter)| (aggregate_options(call), filter.is_some()));
        vec![format!("{:?}", (aggregate.mode(), options.collect::<Vec<_>>()))]
    } else if let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>() {
        of_windows(window.window_expr())
    } else {
        plan.downcast_ref::<WindowAggExec>().map(|window| of_windows(window.window_expr())).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use datafusion::prelude::SessionContext;
    use datafusion_proto::physical_plan::DefaultPhysicalExtensionCodec;

    use super::*;

    async fn arrives(call: &str) -> bool {
        let session = SessionContext::new();
        let sql = format!("SELECT {call} OVER (ORDER BY n) FROM (VALUES (1), (NULL), (3)) t(n)");
        let plan = session.sql(&sql).await.unwrap().create_physical_plan().await.unwrap();
        check(&plan, &DefaultPhysicalExtensionCodec {}, &session.task_ctx()).is_ok()
    }

    #[tokio::test]
    async fn a_window_that_loses_its_filter_or_its_rule_for_nulls_is_noticed() {
        assert!(arrives("lag(n)").await && arrives("sum(n)").await);
        assert!(!arrives("lag(n) IGNORE NULLS").await);
        assert!(!arrives("sum(n) FILTER (WHERE n > 1)").await);
    }
}
