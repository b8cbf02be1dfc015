//! Finds syntax that DataFusion would misread, and either rewrites it or refuses it with advice.

use std::ops::ControlFlow;

use backsight_runtime::{QueryError, Result};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Fetch, LimitClause, Query, SelectFlavor, SelectItem, SetExpr, Spanned, Value, VisitMut,
    VisitorMut,
};

/// Rewrites a syntax tree in place, or refuses it and says where.
pub fn check(tree: &mut impl VisitMut) -> Result<()> {
    tree.visit(&mut Checker).break_value().map_or(Ok(()), Err)
}

fn refuse(place: &impl Spanned, problem: &str) -> ControlFlow<QueryError> {
    let start = place.span().start;
    ControlFlow::Break(QueryError::Invalid(problem.to_owned()).at_position(start.line, start.column))
}

struct Checker;

impl VisitorMut for Checker {
    type Break = QueryError;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<QueryError> {
        let problem = match &*expr {
            Expr::BinaryOp { op: BinaryOperator::BitwiseXor, .. } => "^ is not supported; write power(a, b)",
            Expr::BinaryOp { op: BinaryOperator::PGBitwiseShiftLeft | BinaryOperator::PGBitwiseShiftRight, .. } => {
                "<< and >> are not supported, since they wrap; multiply or divide instead"
            }
            Expr::SimilarTo { .. } => "SIMILAR TO is not supported; write LIKE, or ~ and a regular expression",
            Expr::Collate { .. } => "COLLATE is not supported; text is compared by its bytes",
            _ => return ControlFlow::Continue(()),
        };
        refuse(expr, problem)
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<QueryError> {
        if let Some(Fetch { with_ties, percent, quantity }) = query.fetch.take() {
            let none = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
            match query.limit_clause.get_or_insert(none) {
                LimitClause::LimitOffset { limit: limit @ None, .. } if !with_ties && !percent => {
                    *limit = Some(quantity.unwrap_or_else(|| Expr::value(Value::Number("1".into(), false))));
                }
                _ => return refuse(query, "FETCH takes a count of rows, with no PERCENT, WITH TIES or LIMIT"),
            }
        }
        let mut pending = vec![query.body.as_mut()];
        while let Some(body) = pending.pop() {
            match body {
                SetExpr::SetOperation { left, right, .. } => pending.extend([left.as_mut(), right.as_mut()]),
                SetExpr::Select(select) if select.top.is_some() => {
                    return refuse(body, "TOP is not supported; write LIMIT");
                }
                // `FROM t` alone would give rows with no columns.
                SetExpr::Select(select) if select.flavor == SelectFlavor::FromFirstNoSelect => {
                    (select.flavor, select.projection) =
                        (SelectFlavor::Standard, vec![SelectItem::Wildcard(<_>::default())]);
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }
}
