//! Rewrites `IN (subquery)` and `EXISTS` as counts, where DataFusion would refuse them or get them wrong.
//!
//! DataFusion runs them only as filters, not as values. Under an `OR` it also takes unknown for false, so `NOT IN`
//! wrongly comes out true. Counts in scalar subqueries have neither fault, and still become joins.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::ControlFlow;

use backsight_functions::dialect;
use backsight_runtime::{QueryError, Result};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, GroupByExpr, Query, SelectItem, SetExpr, Statement, TableFactor, UnaryOperator, VisitMut,
    VisitorMut,
};

use super::names::selects;

/// The deepest nesting. Rewriting an `IN` makes three copies of its subquery, so the size grows exponentially.
const MAX_NESTING: usize = 4;

const EXISTS: &str = r#"(SELECT count(*) FROM (SELECT 0) AS "$rows") > 0"#;
/// The template for `EXISTS` over a plain subquery, whose `FROM` and `WHERE` are copied in. DataFusion cannot turn a
/// correlated subquery into a join if it is nested in another.
const COUNTED: &str = "(SELECT count(*)) > 0";
const IN: &str = r#"CASE
    WHEN (SELECT count(*) FROM (SELECT 0) AS "$rows"("$value") WHERE "$value" = "$operand") > 0 THEN true
    WHEN (SELECT count(*) > count("$value") FROM (SELECT 0) AS "$rows"("$value")) THEN NULL
    WHEN "$operand" IS NULL AND (SELECT count(*) FROM (SELECT 0) AS "$rows") > 0 THEN NULL
    ELSE false END"#;

pub(super) fn spell_out(statement: &mut Statement) -> Result<()> {
    statement.visit(&mut SubqueryRewriter::default()).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct SubqueryRewriter {
    /// The addresses of the `IN` and `EXISTS` expressions that DataFusion runs correctly, which are left alone.
    tested: BTreeSet<usize>,
    depth: usize,
}

impl SubqueryRewriter {
    fn mark(&mut self, condition: &Expr, is_required: bool, is_negated: bool) {
        match condition {
            Expr::Nested(inner) => self.mark(inner, is_required, is_negated),
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => self.mark(expr, is_required, !is_negated),
            Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), right } => {
                let is_required = is_required && (*op == BinaryOperator::And) != is_negated;
                [left, right].into_iter().for_each(|side| self.mark(side, is_required, is_negated));
            }
            Expr::InSubquery { negated, .. } if *negated != is_negated && !is_required => {}
            Expr::InSubquery { .. } | Expr::Exists { .. } => drop(self.tested.insert(address(condition))),
            _ => {}
        }
    }

    fn is_spelled_out(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::InSubquery { .. } | Expr::Exists { .. }) && !self.tested.contains(&address(expr))
    }
}

fn address(expr: &Expr) -> usize {
    std::ptr::from_ref(expr).addr()
}

impl VisitorMut for SubqueryRewriter {
    type Break = QueryError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<QueryError> {
        for select in selects(query) {
            [&select.selection, &select.having].into_iter().flatten().for_each(|filter| self.mark(filter, true, false));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<QueryError> {
        self.depth += usize::from(self.is_spelled_out(expr));
        if self.depth > MAX_NESTING {
            return ControlFlow::Break(QueryError::Invalid("IN and EXISTS are nested too deeply; write joins".into()));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<QueryError> {
        if !self.is_spelled_out(expr) {
            self.tested.remove(&address(expr));
            return ControlFlow::Continue(());
        }
        self.depth -= 1;
        let (template, mut filler, negated) = match &*expr {
            Expr::InSubquery { expr, subquery, negated } => {
                (IN, TemplateFiller { operand: Some(expr), subquery }, negated)
            }
            Expr::Exists { subquery, negated } if is_plain(subquery) => {
                (COUNTED, TemplateFiller { operand: None, subquery }, negated)
            }
            Expr::Exists { subquery, negated } => (EXISTS, TemplateFiller { operand: None, subquery }, negated),
            _ => return ControlFlow::Continue(()),
        };
        let mut spelled = match dialect::expression(&format!("({}({template}))", if *negated { "NOT " } else { "" })) {
            Ok(parsed) => parsed.expr,
            Err(error) => return ControlFlow::Break(error),
        };
        let ControlFlow::Continue(()) = spelled.visit(&mut filler);
        *expr = spelled;
        ControlFlow::Continue(())
    }
}

/// Whether a query returns a row exactly when some row passes its `WHERE`.
fn is_plain(query: &Query) -> bool {
    let SetExpr::Select(select) = &*query.body else { return false };
    let is_simple = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => {
            matches!(expr, Expr::Value(_) | Expr::Identifier(_) | Expr::CompoundIdentifier(_))
        }
        _ => true,
    };
    let is_grouped = !matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty());
    let is_cut =
        query.with.is_some() || query.limit_clause.is_some() || select.having.is_some() || select.qualify.is_some();
    !is_grouped && !is_cut && select.projection.iter().all(is_simple)
}

/// Puts the operand and the subquery into a template.
struct TemplateFiller<'a> {
    operand: Option<&'a Expr>,
    subquery: &'a Query,
}

impl VisitorMut for TemplateFiller<'_> {
    type Break = Infallible;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        if let (SetExpr::Select(count), SetExpr::Select(plain)) = (&mut *query.body, &*self.subquery.body)
            && count.from.is_empty()
        {
            (count.from, count.selection) = (plain.from.clone(), plain.selection.clone());
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, rows: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::Derived { subquery, .. } = rows {
            (**subquery).clone_from(self.subquery);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let (Expr::Identifier(name), Some(operand)) = (&*expr, self.operand)
            && name.value == "$operand"
        {
            *expr = Expr::Nested(Box::new(operand.clone()));
        }
        ControlFlow::Continue(())
    }
}
