//! Lets an unquoted name find a column that differs from it in letter case, as those of imported files do.
//!
//! DataFusion folds an unquoted name to lower case, and looks for an exact match. If that fails, the name is replaced
//! by the column's own spelling and the statement is planned again. So a statement that is valid as written never
//! changes its meaning.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, JoinConstraint, JoinOperator, ObjectNamePart, Query, Statement, VisitMut, VisitorMut,
};
use itertools::Itertools;

use super::names::selects;

/// Respells the names that `error` could not find, and returns whether any changed. `columns` are the columns of the
/// statement's tables.
pub(super) fn respell(statement: &mut Statement, error: &DataFusionError, columns: &BTreeSet<String>) -> bool {
    let mut has_changed = false;
    for error in error.iter() {
        let DataFusionError::SchemaError(cause, _) = error.find_root() else { continue };
        let SchemaError::FieldNotFound { field, valid_fields } = &**cause else { continue };
        let is_alike = |name: &&String| name.to_lowercase() == field.name.to_lowercase() && **name != field.name;
        let near = valid_fields.iter().map(|valid| &valid.name).filter(is_alike).unique().exactly_one().ok();
        let Some(spelling) = near.or_else(|| columns.iter().filter(is_alike).unique().exactly_one().ok()) else {
            continue;
        };
        let end =
            error.diagnostic().and_then(|diagnostic| diagnostic.span).map(|span| (span.end.line, span.end.column));
        let mut respeller = Respeller { spelling, end, has_changed: false };
        let ControlFlow::Continue(()) = statement.visit(&mut respeller);
        has_changed |= respeller.has_changed;
    }
    has_changed
}

struct Respeller<'a> {
    spelling: &'a str,
    /// The line and column at which the name ends. If unknown, every use of the name is respelled.
    end: Option<(u64, u64)>,
    has_changed: bool,
}

impl Respeller<'_> {
    fn respell(&mut self, name: &mut Ident) {
        let is_there = self.end.is_none_or(|end| end == (name.span.end.line, name.span.end.column));
        if is_there && name.quote_style.is_none() && name.value.to_lowercase() == self.spelling.to_lowercase() {
            (name.value, name.quote_style, self.has_changed) = (self.spelling.to_owned(), Some('"'), true);
        }
    }

    fn respell_last(&mut self, parts: &mut [ObjectNamePart]) {
        if let Some(ObjectNamePart::Identifier(name)) = parts.last_mut() {
            self.respell(name);
        }
    }
}

impl VisitorMut for Respeller<'_> {
    type Break = Infallible;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        match expr {
            Expr::Identifier(name) => self.respell(name),
            Expr::CompoundIdentifier(names) => names.last_mut().into_iter().for_each(|name| self.respell(name)),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        use JoinOperator::*;
        for join in selects(query).into_iter().flat_map(|select| &mut select.from).flat_map(|from| &mut from.joins) {
            if let Join(how) | Inner(how) | Left(how) | LeftOuter(how) | Right(how) | RightOuter(how) | FullOuter(how) =
                &mut join.join_operator
                && let JoinConstraint::Using(names) = how
            {
                names.iter_mut().for_each(|name| self.respell_last(&mut name.0));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_statement(&mut self, statement: &mut Statement) -> ControlFlow<Infallible> {
        if let Statement::Insert(insert) = statement {
            insert.columns.iter_mut().for_each(|name| self.respell_last(&mut name.0));
        }
        ControlFlow::Continue(())
    }
}
