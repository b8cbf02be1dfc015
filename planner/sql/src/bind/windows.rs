//! Binds window functions, and adds the operators that compute them.

use arrow::datatypes::{DataType, IntervalUnit};
use backsight_functions::bind::folded;
use backsight_functions::builtin::{InOrder, recomputed};
use backsight_functions::typing::{Mixing, null_of, type_name};
use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Expr, Operator, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits, cast, lit, when,
};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, Ident, NamedWindowExpr, WindowSpec, WindowType};
use itertools::Itertools;

use super::Binder;
use super::aggregates::Parts;
use super::placeholders::known;
use super::scope::Clause;
use crate::algebra::{Call, Function, Op, Rel};

/// The aggregates that can retract rows, and so support a sliding frame without being recomputed.
const SLIDING: [&str; 7] = ["avg", "count", "max", "median", "min", "percentile_cont", "sum"];

/// What follows `OVER`.
#[derive(Clone, Debug, PartialEq)]
struct Over {
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    frame: WindowFrame,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct WindowCall {
    call: Call,
    over: Over,
}

/// The frame bound that is `offset` rows after the current row, or before it if `offset` is negative.
fn rows_away(offset: i64) -> WindowFrameBound {
    let rows = ScalarValue::UInt64(Some(offset.unsigned_abs()));
    if offset < 0 { WindowFrameBound::Preceding(rows) } else { WindowFrameBound::Following(rows) }
}

/// Resolves a window's reference to a named window, recursively, and returns the complete specification.
fn written_out(spec: &WindowSpec, named: &[ast::NamedWindowDefinition], depth: usize) -> Result<WindowSpec> {
    let Some(name) = &spec.window_name else { return Ok(spec.clone()) };
    let base = match named.iter().filter(|window| folded(&window.0) == folded(name)).exactly_one() {
        _ if depth > named.len() => refuse!("the window `{name}` is defined by itself"),
        Ok(ast::NamedWindowDefinition(_, NamedWindowExpr::WindowSpec(base))) => written_out(base, named, depth + 1)?,
        Ok(ast::NamedWindowDefinition(_, NamedWindowExpr::NamedWindow(base))) => {
            written_out(&spec_of(base), named, depth + 1)?
        }
        Err(_) => refuse!("the window `{name}` must be defined once, in WINDOW"),
    };
    let changes_order = !spec.order_by.is_empty() && !base.order_by.is_empty();
    if !spec.partition_by.is_empty() || changes_order || (spec.window_frame.is_some() && base.window_frame.is_some()) {
        refuse!("a window may add an ORDER BY or a frame to `{name}`, and may change nothing in it");
    }
    let order_by = [base.order_by, spec.order_by.clone()].concat();
    Ok(WindowSpec { order_by, window_frame: spec.window_frame.clone().or(base.window_frame), ..base })
}

fn spec_of(name: &Ident) -> WindowSpec {
    WindowSpec { window_name: Some(name.clone()), partition_by: Vec::new(), order_by: Vec::new(), window_frame: None }
}

impl Binder<'_> {
    pub(super) fn window(&mut self, written: &ast::Function, over: &WindowType) -> Result<Expr> {
        let clause = self.frame().clause;
        if clause != Clause::Select {
            refuse!("a window function cannot stand {}", clause.place());
        }
        let spec = match over {
            WindowType::WindowSpec(spec) => written_out(spec, &self.frame().named_windows, 0)?,
            WindowType::NamedWindow(name) => written_out(&spec_of(name), &self.frame().named_windows, 0)?,
        };
        let (parts, over) =
            self.in_clause(Clause::Window, |binder| Ok((binder.parts(written)?, binder.over(&spec)?)))?;
        let is_aggregate = self.context.window_function(&parts.name).is_none() || parts.name.ends_with("_value");
        let has_options = parts.filter.is_some() || parts.is_distinct || !parts.order.is_empty();
        match parts.name.as_str() {
            name if !is_aggregate && has_options => refuse!("{name}() takes no FILTER, DISTINCT or ORDER BY"),
            "lag" | "lead" => self.neighbour(&parts, over),
            "grouping" => refuse!("grouping() takes no OVER"),
            // DataFusion's versions are faster. They are usable when no row is skipped and the frame is in `ROWS`,
            // which gives every row a distinct position.
            "first_value" | "last_value"
                if !has_options && !parts.ignores_nulls() && over.frame.units == WindowFrameUnits::Rows =>
            {
                self.native(&parts.name, parts.arguments, over)
            }
            name if is_aggregate => {
                let name = name.to_owned();
                let call = self.aggregate_call(parts, true)?;
                let call = self.able_to_slide(call, &name, &over.frame)?;
                self.add_window(call, over)
            }
            name => {
                if let ("ntile", [groups]) = (name, &parts.arguments[..])
                    && self.integer(groups, "the count of ntile()")? < 1
                {
                    refuse!("the count of ntile() must be 1 or more");
                }
                let over = Over { frame: WindowFrame::new(Some(true)), ..over };
                match self.builder.is_out_of_core.then(|| self.by_counting(&parts, &over)).transpose()?.flatten() {
                    Some(value) => Ok(value),
                    None => self.native(name, parts.arguments, over),
                }
            }
        }
    }

    /// Computes `ntile`, `percent_rank` or `cume_dist` from a row's rank and its partition's count of rows. DataFusion's
    /// versions hold the partition in memory. Returns `None` for any other function.
    fn by_counting(&mut self, parts: &Parts, over: &Over) -> Result<Option<Expr>> {
        let whole = Over { partition: over.partition.clone(), order: Vec::new(), frame: WindowFrame::new(None) };
        let float = |count: Expr| cast(count, DataType::Float64);
        let one = || lit(1_i64);
        Ok(Some(match (parts.name.as_str(), &parts.arguments[..]) {
            ("percent_rank", []) => {
                let rank = self.native("rank", Vec::new(), over.clone())?;
                let rows = self.add_window(Call::count_rows(), whole)?;
                when(rows.clone().gt(one()), float(rank - one()) / float(rows - one())).otherwise(lit(0.0))?
            }
            ("cume_dist", []) => {
                let frame = if over.order.is_empty() { whole.frame.clone() } else { WindowFrame::new(Some(false)) };
                let so_far = self.add_window(Call::count_rows(), Over { frame, ..over.clone() })?;
                float(so_far) / float(self.add_window(Call::count_rows(), whole)?)
            }
            ("ntile", [groups]) => {
                let groups = lit(self.integer(groups, "the count of ntile()")?);
                let before = self.native("row_number", Vec::new(), over.clone())? - one();
                let rows = self.add_window(Call::count_rows(), whole)?;
                // The first `larger` groups have one row more than the others.
                let size = rows.clone() / groups.clone();
                let larger = rows % groups;
                let is_in_larger = before.clone().lt(larger.clone() * (size.clone() + one()));
                when(is_in_larger, before.clone() / (size.clone() + one())).otherwise((before - larger) / size)? + one()
            }
            _ => return Ok(None),
        }))
    }

    fn add_window(&mut self, call: Call, over: Over) -> Result<Expr> {
        let window = WindowCall { call, over };
        let name = match known(&self.frame().placeholders.windows, &window) {
            Some(name) => name,
            None => {
                let name = self.builder.column_for_call(&window.call)?;
                self.frame().placeholders.windows.push((name.clone(), window.clone()));
                name
            }
        };
        let is_of_unsigned = window.call.arguments.first().map(|value| self.typer().type_of(value)).transpose()?;
        match is_of_unsigned.is_some_and(|data_type| data_type.is_unsigned_integer()) {
            true => Ok(ident(name)),
            false => self.typer().signed(ident(name)),
        }
    }

    /// Binds a call of DataFusion's built-in window function `name`.
    fn native(&mut self, name: &str, arguments: Vec<Expr>, over: Over) -> Result<Expr> {
        let unknown = || QueryError::Internal(format!("{name} is no window function"));
        let function = self.context.window_function(name).ok_or_else(unknown)?;
        let Expr::WindowFunction(typed) =
            self.typer().coerce(WindowFunction::new(function.clone(), arguments).into())?
        else {
            return Err(unknown());
        };
        self.add_window(
            Call { function: Function::Window(function), arguments: typed.params.args, is_distinct: false },
            over,
        )
    }

    fn able_to_slide(&self, call: Call, name: &str, frame: &WindowFrame) -> Result<Call> {
        let Function::Aggregate(function) = &call.function else { return Ok(call) };
        let is_statistic = ["var", "stddev", "cov", "corr", "regr_"].iter().any(|kind| name.starts_with(kind));
        let slides = (SLIDING.contains(&function.name()) || is_statistic) && !call.is_distinct;
        if slides || frame.start_bound.is_unbounded() {
            return Ok(call);
        }
        let like = null_of(&call.result_type(self.typer())?)?;
        let arguments = [vec![lit(function.name()), like], call.arguments.clone()].concat();
        Ok(Call { is_distinct: call.is_distinct, ..Call::of(recomputed(), arguments) })
    }

    /// `lag` or `lead`. DataFusion's versions accept only a constant default, and lose `IGNORE NULLS` when they are
    /// sent to another node, so both features are implemented here.
    fn neighbour(&mut self, parts: &Parts, over: Over) -> Result<Expr> {
        let (value, distance, default) = match &parts.arguments[..] {
            [value] => (value, 1, None),
            [value, distance, default @ ..] if default.len() < 2 => {
                (value, self.integer(distance, "the offset of lag() or lead()")?, default.first())
            }
            _ => refuse!("{}() takes a value, an offset and a default", parts.name),
        };
        let ahead = if parts.name == "lag" { distance.saturating_neg() } else { distance }.clamp(-(1 << 40), 1 << 40);
        if ahead == 0 || self.typer().type_of(value)?.is_null() && default.is_none() {
            return Ok(value.clone());
        }
        let mut over = Over { frame: WindowFrame::new(Some(true)), ..over };
        let (found, is_there) = if parts.ignores_nulls() {
            let WindowFrame { start_bound, end_bound, units, .. } = WindowFrame::new(None);
            over.frame = match ahead < 0 {
                true => WindowFrame::new_bounds(units, start_bound, rows_away(-1)),
                false => WindowFrame::new_bounds(units, rows_away(1), end_bound),
            };
            let mut call =
                Call::by_keys(InOrder::Nth, value.clone(), lit(ahead), Vec::new()).only_if(value.clone().is_not_null());
            if let Function::InOrder(_, ordering) = &mut call.function {
                ordering.follows_input = true;
            }
            let found = self.add_window(call, over)?;
            (found.clone(), found)
        } else {
            let name = if ahead < 0 { "lag" } else { "lead" };
            let mut shifted = |value: &Expr| self.native(name, vec![value.clone(), lit(ahead.abs())], over.clone());
            let found =
                if value.as_literal().is_some_and(ScalarValue::is_null) { value.clone() } else { shifted(value)? };
            (found, if default.is_some() { shifted(&lit(true))? } else { lit(true) })
        };
        let Some(default) = default else { return Ok(found) };
        // If the default is a constant that casts exactly to the type of the first argument, use that type for it.
        let typer = self.typer();
        let own = typer.cast(default.clone(), &typer.type_of(&found)?).ok().filter(|own| {
            let is_same = typer.binary(own.clone(), Operator::IsNotDistinctFrom, default.clone());
            is_same.is_ok_and(|is_same| is_same == lit(true))
        });
        let (found, default) = typer.unify_pair(found, own.unwrap_or_else(|| default.clone()), Mixing::Chosen)?;
        typer.case(None, vec![(is_there.is_not_null(), found)], Some(default))
    }

    fn over(&mut self, spec: &WindowSpec) -> Result<Over> {
        let partition: Vec<_> = spec.partition_by.iter().map(|key| self.expr(key)).try_collect()?;
        let partition = partition.into_iter().filter(|key| key.as_literal().is_none());
        let partition = partition.map(|key| self.typer().comparable(key)).try_collect()?;
        let mut order = self.sort_keys(&spec.order_by)?;
        let frame = match &spec.window_frame {
            Some(frame) => self.window_frame(frame, &mut order)?,
            None => WindowFrame::new(Some(false)),
        };
        for key in &mut order {
            key.expr = self.typer().comparable(key.expr.clone())?;
        }
        // With no `ORDER BY`, all rows tie. So a `RANGE` or `GROUPS` frame that has no offset covers the whole
        // partition.
        let has_no_offset = [&frame.start_bound, &frame.end_bound]
            .iter()
            .all(|bound| bound.is_unbounded() || **bound == WindowFrameBound::CurrentRow);
        let is_whole = (frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded())
            || (order.is_empty() && frame.units != WindowFrameUnits::Rows && has_no_offset);
        if order.is_empty() && frame.units != WindowFrameUnits::Rows && !is_whole {
            refuse!("a {} frame with an offset needs an ORDER BY", frame.units);
        }
        Ok(Over { partition, order, frame: if is_whole { WindowFrame::new(None) } else { frame } })
    }

    fn window_frame(&mut self, frame: &ast::WindowFrame, order: &mut [SortExpr]) -> Result<WindowFrame> {
        use ast::WindowFrameBound::*;
        let bounds = [&frame.start_bound, frame.end_bound.as_ref().unwrap_or(&CurrentRow)];
        if let [Following(None), _]
        | [_, Preceding(None)]
        | [Following(_), CurrentRow | Preceding(_)]
        | [CurrentRow, Preceding(_)] = bounds
        {
            refuse!("a frame cannot start after it ends");
        }
        let mut offsets = Vec::new();
        for bound in bounds {
            if let Preceding(Some(offset)) | Following(Some(offset)) = bound {
                offsets.push(lit(self.constant(offset, "the offset of a frame")?));
            }
        }
        let offsets = match (frame.units, order) {
            (_, _) if offsets.is_empty() => offsets,
            (ast::WindowFrameUnits::Range, [key]) => {
                let offsets = self.range_offsets(&mut key.expr, offsets)?;
                let with_offsets =
                    bounds.iter().filter(|bound| matches!(bound, Preceding(Some(_)) | Following(Some(_))));
                for (bound, offset) in with_offsets.zip(offsets.iter().cloned()) {
                    let is_earlier = matches!(bound, Preceding(_)) == key.asc;
                    let later = if is_earlier { self.typer().node(-offset)? } else { offset };
                    key.expr = self.typer().frame_key(key.expr.clone(), later)?;
                }
                offsets
            }
            (ast::WindowFrameUnits::Range, _) => refuse!("a RANGE frame with an offset needs an ORDER BY of one key"),
            _ => offsets.iter().map(|rows| self.row_offset(rows)).try_collect()?,
        };
        let mut offsets = offsets.iter().filter_map(Expr::as_literal).cloned();
        let mut offset =
            |given: &Option<_>| given.as_ref().and_then(|_| offsets.next()).unwrap_or(ScalarValue::UInt64(None));
        let [start, end] = bounds.map(|bound| match bound {
            CurrentRow => WindowFrameBound::CurrentRow,
            Preceding(given) => WindowFrameBound::Preceding(offset(given)),
            Following(given) => WindowFrameBound::Following(offset(given)),
        });
        Ok(WindowFrame::new_bounds(frame.units.into(), start, end))
    }

    /// Evaluates the `n` of a frame bound such as `n PRECEDING`. It must fit an `i64`, because DataFusion adds it to a
    /// row number with no overflow check.
    fn row_offset(&self, rows: &Expr) -> Result<Expr> {
        match self.integer(rows, "").ok().and_then(|rows| u64::try_from(rows).ok()) {
            Some(rows) => Ok(lit(rows)),
            None => {
                refuse!("a frame reaches from 0 to {} rows; for all, write UNBOUNDED FOLLOWING or PRECEDING", i64::MAX)
            }
        }
    }

    /// Casts the sort key of a `RANGE` frame, and the frame's offsets, to types that can be added together.
    fn range_offsets(&self, key: &mut Expr, offsets: Vec<Expr>) -> Result<Vec<Expr>> {
        let typer = self.typer();
        let wanted = match typer.type_of(key)? {
            DataType::Date32 | DataType::Timestamp(..) => {
                *key = typer.timestamp(key.clone())?;
                if offsets.iter().any(|offset| typer.type_of(offset).is_ok_and(|given| given.is_numeric())) {
                    refuse!("a RANGE over times takes an interval, such as INTERVAL '3 days'");
                }
                DataType::Interval(IntervalUnit::MonthDayNano)
            }
            number if number.is_numeric() => {
                let wide =
                    typer.common_type(&[vec![key.clone(), lit(0_i64)], offsets.clone()].concat(), Mixing::Chosen)?;
                *key = typer.with_more_digits(typer.cast(key.clone(), &wide)?, 1, 0)?;
                typer.type_of(key)?
            }
            other => {
                refuse!("a RANGE with an offset takes numbers, dates or timestamps, and this is {}", type_name(&other))
            }
        };
        let zero = lit(ScalarValue::new_zero(&wanted)?);
        let checked = |offset| match typer.cast(offset, &wanted)? {
            offset if typer.binary(offset.clone(), Operator::GtEq, zero.clone())? == lit(true) => Ok(offset),
            _ if self.parameters.is_describing() => Ok(zero.clone()),
            _ => refuse!("the offset of a frame must be zero or more"),
        };
        offsets.into_iter().map(checked).collect()
    }

    /// Adds the operators that compute the window functions of the current `SELECT`. Calls with the same `PARTITION BY`
    /// and `ORDER BY` share an operator.
    pub(super) fn compute_windows(&mut self, mut rel: Rel) -> Result<Rel> {
        let mut windows = self.frame().placeholders.windows.clone();
        for (_, WindowCall { call, over }) in &mut windows {
            let keys = over.partition.iter_mut().chain(over.order.iter_mut().map(|key| &mut key.expr));
            rel = self.provide(rel, call.exprs().into_iter().chain(keys).collect())?;
        }
        let keys = |window: &WindowCall| (window.over.partition.clone(), window.over.order.clone());
        for (partition, order) in windows.iter().map(|(_, window)| keys(window)).unique() {
            let alike =
                windows.iter().filter(|(_, window)| window.over.partition == partition && window.over.order == order);
            let calls =
                alike.map(|(name, window)| (name.clone(), window.call.clone(), window.over.frame.clone())).collect();
            let values = partition.iter().chain(order.iter().map(|key| &key.expr)).cloned().collect();
            let (input, mut columns) = self.builder.columns_of(rel, values)?;
            let order =
                order.iter().zip(columns.split_off(partition.len())).map(|(key, column)| key.with_expr(ident(column)));
            rel = input.then(Op::Window { partition: columns, order: order.collect(), calls });
        }
        Ok(rel)
    }
}
