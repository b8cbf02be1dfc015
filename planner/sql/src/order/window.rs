//! The natural order of windows. A window keeps its input's order, and uses it to break ties in its own `ORDER BY`.
//!
//! Rows that tie in a window's `ORDER BY` are *peers*.

use backsight_functions::builtin::InOrder;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, Window, WindowFrame, WindowFrameUnits, lit};
use itertools::Itertools;

use super::aggregate::is_order_sensitive;
use super::{Key, Ordered, Orderer};

/// How ties affect one window function.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ties {
    /// The function treats peers alike, so ties do not matter.
    Harmless,
    /// Ties can be broken by extending the `ORDER BY`. A frame that is not in `ROWS` is then replaced by
    /// `WindowFrame::new` of this value.
    Breakable(Option<bool>),
    /// Ties must stay, because they define the frame, but the rows within a frame still need an order.
    Framing,
}

fn ties(call: &WindowFunction) -> Ties {
    let frame = &call.params.window_frame;
    let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
    match call.fun.name() {
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => Ties::Harmless,
        "row_number" | "ntile" | "lag" | "lead" => Ties::Breakable(Some(true)),
        name if is_whole => {
            if is_order_sensitive(name) {
                Ties::Breakable(None)
            } else {
                Ties::Harmless
            }
        }
        _ if frame.units == WindowFrameUnits::Rows => Ties::Breakable(None),
        name if is_order_sensitive(name) => Ties::Framing,
        _ => Ties::Harmless,
    }
}

fn window(input: Ordered, calls: Vec<Expr>) -> Result<Ordered> {
    if calls.is_empty() { Ok(input) } else { input.map(|input| Window::try_new(calls, input).map(LogicalPlan::Window)) }
}

impl Orderer {
    pub(super) fn window(&mut self, original: Window, is_needed: bool) -> Result<Ordered> {
        let parse = |expr: &Expr| match expr.clone().unalias_nested().data {
            Expr::WindowFunction(call) => Ok((ties(&call), *call, expr.schema_name().to_string())),
            other => plan_err!("{other} is no window function"),
        };
        let calls: Vec<_> = original.window_expr.iter().map(parse).try_collect()?;
        let mut input =
            self.visit(&original.input, is_needed || calls.iter().any(|(ties, ..)| *ties != Ties::Harmless))?;
        let mut broken = Vec::new();
        let mut tied = Vec::new();
        let mut rank = None;
        for (ties, mut call, name) in calls {
            match ties {
                Ties::Harmless => tied.push(Expr::from(call).alias(name)),
                Ties::Breakable(frame) => {
                    call.params.order_by.extend(input.sort_keys()?);
                    if call.params.window_frame.units != WindowFrameUnits::Rows {
                        call.params.window_frame = WindowFrame::new(frame);
                    }
                    broken.push(Expr::from(call).alias(name));
                }
                Ties::Framing => {
                    if rank.is_none() {
                        let keys = input.keys.clone();
                        input = self.numbered(input, call.params.partition_by.clone(), call.params.order_by.clone())?;
                        rank = input.key_columns()?.pop();
                        input.keys = keys;
                    }
                    tied.push(Expr::from(in_order(call, rank.iter().cloned())?).alias(name));
                }
            }
        }
        window(window(input, broken)?, tied)
    }

    /// Numbers the rows of each partition by `order`, and then by the input's order. The number is the result's only
    /// key.
    pub(super) fn numbered(
        &mut self,
        input: Ordered,
        partition_by: Vec<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<Ordered> {
        let mut call = WindowFunction::new(row_number_udwf(), Vec::new());
        let name = self.name();
        (call.params.partition_by, call.params.order_by) = (partition_by, [order, input.sort_keys()?].concat());
        let numbered = window(input, vec![Expr::from(call).alias(&name)])?;
        Ok(Ordered { keys: vec![Key { name, ascending: true, nulls_first: true }], ..numbered })
    }
}

fn in_order(mut call: WindowFunction, rank: impl Iterator<Item = Expr>) -> Result<WindowFunction> {
    let (function, last_argument) = match call.fun.name() {
        name if call.params.distinct => {
            return plan_err!("{name}(DISTINCT …) over a frame that ends at peers has no repeatable order; use ROWS");
        }
        "array_agg" => (InOrder::List, Some(lit(0_i64))),
        "string_agg" => (InOrder::Text, None),
        "nth_value" => (InOrder::Nth, None),
        "last_value" => (InOrder::Nth, Some(lit(-1_i64))),
        name => {
            call.params.null_treatment =
                if name == "any_value" { Some(NullTreatment::IgnoreNulls) } else { call.params.null_treatment };
            (InOrder::Nth, Some(lit(1_i64)))
        }
    };
    call.params.args = rank.chain(call.params.args).chain(last_argument).collect();
    call.fun = function.function().into();
    Ok(call)
}
