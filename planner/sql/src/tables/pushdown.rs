//! Recognises the filters that can narrow a scan.

use backsight_functions::builtin::without_canonical;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

fn is_column(expr: &Expr, name: &str) -> bool {
    without_canonical(expr).try_as_col().is_some_and(|column| column.name == name)
}

/// The operator and the value of `column <operator> value`, written either way round.
pub(super) fn comparison<'a>(filter: &'a Expr, column: &str) -> Option<(Operator, &'a ScalarValue)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else { return None };
    let (operator, value) =
        if is_column(left, column) { (*op, right) } else { (op.swap().filter(|_| is_column(right, column))?, left) };
    value.as_literal().filter(|value| !value.is_null()).map(|value| (operator, value))
}

/// The values of `column` that can pass the filter, if the filter limits it to a list.
pub(super) fn allowed<'a>(filter: &'a Expr, column: &str) -> Option<Vec<&'a ScalarValue>> {
    match filter {
        Expr::InList(list) if !list.negated && is_column(&list.expr, column) => {
            list.list.iter().map(Expr::as_literal).collect()
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some([allowed(left, column)?, allowed(right, column)?].concat())
        }
        _ => comparison(filter, column).filter(|(operator, _)| *operator == Operator::Eq).map(|(_, value)| vec![value]),
    }
}
