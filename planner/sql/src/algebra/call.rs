//! A call of an aggregate or a window function.

use std::sync::Arc;

use arrow::datatypes::DataType;
use backsight_functions::Typer;
use backsight_functions::builtin::{Aggregate, InOrder, sort_key};
use backsight_runtime::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, WindowFunctionDefinition, WindowUDF, lit};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Call {
    pub function: Function,
    pub arguments: Vec<Expr>,
    pub is_distinct: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Function {
    /// An aggregate that skips the rows whose first argument is null, and does not depend on their order.
    Aggregate(Arc<AggregateUDF>),
    /// An aggregate that depends on the order of its rows. Its arguments are the value to aggregate and a constant
    /// option, such as the separator of `string_agg`.
    InOrder(InOrder, Box<Ordering>),
    Window(Arc<WindowUDF>),
}

/// Which rows an aggregate includes, and in what order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ordering {
    pub condition: Expr,
    pub keys: Vec<SortExpr>,
    /// Whether rows that tie keep the order of the input. If not, they are ordered by their values.
    pub follows_input: bool,
}

impl Call {
    pub(crate) fn of(function: Arc<AggregateUDF>, arguments: Vec<Expr>) -> Self {
        Self { function: Function::Aggregate(function), arguments, is_distinct: false }
    }

    /// `count(*)`.
    pub(crate) fn count_rows() -> Self {
        Self::of(count_udaf(), vec![lit(1_i64)])
    }

    /// An aggregate that orders its rows by `keys`, and breaks ties by value.
    pub(crate) fn by_keys(kind: InOrder, value: Expr, constant: Expr, keys: Vec<SortExpr>) -> Self {
        let ordering = Ordering { condition: lit(true), keys, follows_input: false };
        Self {
            function: Function::InOrder(kind, Box::new(ordering)),
            arguments: vec![value, constant],
            is_distinct: false,
        }
    }

    /// Builds an aggregate that picks one value from each group. The choice does not depend on the order of the rows.
    pub(crate) fn any_of(value: Expr) -> Self {
        Self::by_keys(InOrder::Nth, value, lit(1_i64), Vec::new())
    }

    /// `min` or `max`, defined as the first or last non-null value in `ORDER BY` order. DataFusion's `min` and `max`
    /// match that definition only for simple types. `FloatMin` and `FloatMax` cover floats, but cannot run over a
    /// sliding window frame. All other cases use `InOrder::Nth`.
    pub(crate) fn extreme(typer: Typer<'_>, value: Expr, is_max: bool, is_window: bool) -> Result<Self> {
        let data_type = typer.type_of(&value)?;
        let is_simple = !data_type.is_nested() && !matches!(data_type, DataType::Interval(_) | DataType::Null);
        Ok(match (data_type.is_floating(), is_max) {
            (false, false) if is_simple => Self::of(min_udaf(), vec![value]),
            (false, true) if is_simple => Self::of(max_udaf(), vec![value]),
            (true, false) if !is_window => Self::of(Aggregate::FloatMin.function(), vec![value]),
            (true, true) if !is_window => Self::of(Aggregate::FloatMax.function(), vec![value]),
            _ => {
                let keys = vec![typer.comparable(value.clone())?.sort(true, true)];
                let end = lit(if is_max { -1_i64 } else { 1 });
                Self::by_keys(InOrder::Nth, typer.canonical(value.clone())?, end, keys).only_if(value.is_not_null())
            }
        })
    }

    /// Applies a `FILTER`. The arguments are not evaluated on the rows that it rejects.
    ///
    /// DataFusion's aggregate filters are never used, since a window function loses its filter when the plan is
    /// serialized for another node.
    pub(crate) fn only_if(mut self, condition: Expr) -> Self {
        let own = match &mut self.function {
            Function::InOrder(_, ordering) => {
                ordering.condition = match &ordering.condition {
                    every if *every == lit(true) => condition.clone(),
                    earlier => Typer::only_if(condition.clone(), earlier.clone()),
                };
                1
            }
            _ => self.arguments.len(),
        };
        for (at, argument) in self.arguments.iter_mut().enumerate().take(own) {
            if at == 0 || argument.any_column_refs() {
                *argument = Typer::only_if(condition.clone(), argument.clone());
            }
        }
        self
    }

    /// Whether this is a count, whose result for no rows is 0. Every other aggregate returns null for no rows.
    pub(crate) fn counts(&self) -> bool {
        matches!(&self.function, Function::Aggregate(own) if ["count", "approx_distinct", "regr_count"].contains(&own.name()))
    }

    pub(crate) fn exprs(&mut self) -> Vec<&mut Expr> {
        let mut exprs: Vec<_> = self.arguments.iter_mut().collect();
        if let Function::InOrder(_, ordering) = &mut self.function {
            exprs.push(&mut ordering.condition);
            exprs.extend(ordering.keys.iter_mut().map(|key| &mut key.expr));
        }
        exprs
    }

    /// Converts the call to the function and the argument list that DataFusion runs.
    pub(crate) fn parts(&self) -> (WindowFunctionDefinition, Vec<Expr>) {
        match &self.function {
            Function::Aggregate(function) => (Arc::clone(function).into(), self.arguments.clone()),
            Function::Window(function) => (Arc::clone(function).into(), self.arguments.clone()),
            Function::InOrder(kind, ordering) => {
                let key = Typer::only_if(ordering.condition.clone(), sort_key(ordering.keys.clone()));
                (kind.function().into(), vec![self.arguments[0].clone(), key, self.arguments[1].clone()])
            }
        }
    }

    pub(crate) fn result_type(&self, typer: Typer<'_>) -> Result<DataType> {
        let (function, arguments) = self.parts();
        typer.type_of(&WindowFunction::new(function, arguments).into())
    }
}
