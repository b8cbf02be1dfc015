//! Binds a statement: finds what each name means, and builds the `Rel` that gives its rows.
//!
//! An expression is bound over one row of its `FROM`. A part that needs more than that row, such as an aggregate, a
//! window or a subquery, is recorded in the [`Frame`] of its `SELECT` and replaced by a *placeholder* column. The
//! `select` module then adds the operators that compute those columns, in the order in which SQL evaluates its clauses.

mod aggregates;
mod from;
mod grouping;
mod joins;
mod parameters;
mod pivot;
mod placeholders;
mod query;
mod recursive;
mod scope;
mod select;
mod set_operations;
mod statement;
mod windows;

use backsight_functions::bind::{Environment, bind};
use backsight_functions::{Context, Typer};
use backsight_runtime::{Result, refuse};
use datafusion::common::{ExprSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, Spanned};
use datafusion::sql::sqlparser::tokenizer::Location;
pub(crate) use parameters::Parameters;
use scope::{Clause, Frame};
pub(crate) use statement::{Bound, Explain};

use crate::algebra::Builder;
use crate::relations::Relations;

pub(crate) struct Binder<'a> {
    pub relations: &'a mut Relations,
    pub parameters: &'a mut Parameters,
    pub builder: Builder,
    context: Context,
    /// Whether functions such as `random()` are refused.
    is_repeatable: bool,
    /// The binding state of each nested query that is being bound, the innermost last. The list is never empty.
    frames: Vec<Frame>,
    /// The common table expressions in scope, the innermost last.
    ctes: Vec<query::Cte>,
    /// How many relations and aliases have been bound, counting each use.
    expansions: usize,
    /// After an error, the line and column at which the innermost syntax node that failed to bind starts.
    failure: Option<Location>,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        relations: &'a mut Relations,
        parameters: &'a mut Parameters,
        is_repeatable: bool,
    ) -> Result<Self> {
        Ok(Self {
            relations,
            parameters,
            builder: Builder::default(),
            context: Context::new()?,
            is_repeatable,
            frames: vec![Frame::default()],
            ctes: Vec::new(),
            expansions: 0,
            failure: None,
        })
    }

    fn typer(&self) -> Typer<'_> {
        self.builder.typer()
    }

    fn frame(&mut self) -> &mut Frame {
        let innermost = self.frames.len() - 1;
        &mut self.frames[innermost]
    }

    /// Runs `bind` with `frame`, the binding state of one `SELECT`, pushed as the innermost scope.
    fn within<T>(&mut self, frame: Frame, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.frames.push(frame);
        let bound = bind(self);
        self.frames.pop();
        bound
    }

    /// Runs `bind` with `clause` recorded as the clause that is being bound in the current `SELECT`.
    fn in_clause<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.frame().clause, clause);
        let bound = bind(self);
        self.frame().clause = outer;
        bound
    }

    /// Runs `bind`. If it fails, records `place` as the error's position, unless a nested part has already recorded
    /// one.
    fn at<T>(&mut self, place: &impl Spanned, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        bind(self).inspect_err(|_| self.note_failure(place))
    }

    fn note_failure(&mut self, place: &impl Spanned) {
        self.failure = self.failure.or_else(|| Some(place.span().start).filter(|start| start.line > 0));
    }

    fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        bind(self, expr)
    }

    fn condition(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.at(expr, |binder| binder.expr(expr).and_then(|value| binder.typer().condition(value)))
    }

    /// Binds and evaluates an expression that must be a constant, and fails if it is not. `what` describes the
    /// expression in the error message.
    fn constant(&mut self, expr: &ast::Expr, what: &str) -> Result<ScalarValue> {
        let value = self.within(Frame::default(), |binder| binder.expr(expr))?;
        self.at(expr, |binder| binder.typer().constant(&value, what))
    }

    /// Counts one more use of a relation or alias, and fails if there are too many. Each use binds the definition
    /// again, so a short statement could otherwise take exponential time.
    fn expand(&mut self) -> Result<()> {
        self.expansions += 1;
        Builder::check_size(self.expansions)
    }
}

impl Environment for Binder<'_> {
    fn columns(&self) -> &dyn ExprSchema {
        &self.builder
    }

    fn context(&self) -> &Context {
        &self.context
    }

    fn bind_own(&mut self, expr: &ast::Expr) -> Result<Option<Expr>> {
        if let Some(number) = parameters::number(expr) {
            return self.parameters.value(number).map(Some);
        }
        self.infer_parameters(expr)?;
        match expr {
            ast::Expr::Identifier(name) => self.resolve(std::slice::from_ref(name)).map(Some),
            ast::Expr::CompoundIdentifier(names) => self.resolve(names).map(Some),
            ast::Expr::Function(call) => self.call(call),
            _ => self.subquery(expr),
        }
    }

    fn now(&mut self, _: &str) -> Result<i64> {
        self.relations.commit_time()
    }

    fn allow_unrepeatable(&mut self, function: &str) -> Result<()> {
        if self.is_repeatable {
            refuse!(
                "{function}() would not give the same answer every time; \
                 pass --unordered, or the header `backsight-unordered: true`, to allow it"
            );
        }
        Ok(())
    }

    fn failed_at(&mut self, expr: &ast::Expr) {
        self.note_failure(expr);
    }
}
