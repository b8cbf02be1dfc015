//! The parts of a `SELECT`'s expressions that need operators of their own, and the placeholders that stand for them.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use backsight_functions::bind::{bind_row, plain_operator};
use backsight_functions::typing::type_name;
use backsight_runtime::{Result, refuse};
use datafusion::logical_expr::{Expr, Operator};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast;
use itertools::Itertools;

use super::Binder;
use super::scope::{Clause, qualified};
use super::windows::WindowCall;
use crate::algebra::{Call, Kind, Name, Rel, Subquery, conjuncts, replace, used_by};

/// The aggregates, window calls, unnests and subqueries of one `SELECT`. Each is paired with its *placeholder*, the
/// column that replaces it in expressions. Identical ones share a placeholder.
#[derive(Debug, Default)]
pub(super) struct Placeholders {
    pub aggregates: Vec<(Name, Call)>,
    /// The arguments of each `grouping(…)`.
    pub groupings: Vec<(Name, Vec<Expr>)>,
    pub windows: Vec<(Name, WindowCall)>,
    unnests: Vec<(Name, Unnest)>,
    subqueries: Vec<(Name, Pending)>,
    /// Each grouping key's expression, with the column that holds its value after grouping. Empty before grouping.
    pub keys: Vec<(Expr, Expr)>,
    /// Whether `keys` come from a `SELECT DISTINCT`, and not from a `GROUP BY`.
    pub is_distinct: bool,
}

#[derive(Clone, Debug, PartialEq)]
struct Unnest {
    list: Expr,
    keeps_empty: bool,
}

#[derive(Debug)]
struct Pending {
    text: ast::Expr,
    subquery: Subquery,
    /// Once the subquery has been joined: its value, and the columns that the join added.
    attached: Option<(Expr, BTreeSet<Name>)>,
}

/// Looks up `part`, such as an aggregate call, in `parts`. Returns the name of the column already assigned to it, if
/// any.
pub(super) fn known<T: PartialEq>(parts: &[(Name, T)], part: &T) -> Option<Name> {
    parts.iter().find(|(_, known)| known == part).map(|(name, _)| name.clone())
}

fn part_of<'a, T>(parts: &'a [(Name, T)], column: &str) -> Option<&'a T> {
    parts.iter().find(|(name, _)| name == column).map(|(_, part)| part)
}

impl Placeholders {
    /// The columns that an expression depends on, including those that its subqueries and unnests use.
    pub(super) fn sources(&self, expr: &Expr) -> BTreeSet<Name> {
        let of_column = |column: Name| match (part_of(&self.subqueries, &column), part_of(&self.unnests, &column)) {
            (Some(Pending { subquery, .. }), _) => {
                let operands = subquery.operands.iter().flat_map(|operand| self.sources(operand));
                operands.chain(subquery.rel.free.iter().cloned()).collect()
            }
            (_, Some(unnest)) => self.sources(&unnest.list).into_iter().chain([column]).collect(),
            _ => vec![column],
        };
        used_by([expr]).into_iter().flat_map(of_column).collect()
    }

    /// Whether an expression's value is known only after grouping.
    pub(super) fn needs_groups(&self, expr: &Expr) -> bool {
        self.sources(expr).iter().any(|column| {
            part_of(&self.aggregates, column).is_some()
                || part_of(&self.groupings, column).is_some()
                || part_of(&self.windows, column).is_some()
        })
    }

    /// The placeholders of the subqueries in an expression.
    pub(super) fn subqueries_in(&self, expr: &Expr) -> Vec<Name> {
        used_by([expr]).into_iter().filter(|column| part_of(&self.subqueries, column).is_some()).collect()
    }
}

impl Binder<'_> {
    /// Binds a subquery in an expression. For any other node, returns `None`.
    pub(super) fn subquery(&mut self, expr: &ast::Expr) -> Result<Option<Expr>> {
        let quantified = |operator: &ast::BinaryOperator, is_all: bool| {
            let operator =
                plain_operator(operator).and_then(|own| own.negate().map(|not| if is_all { not } else { own }));
            operator.map_or_else(
                || refuse!("ANY and ALL take a comparison"),
                |operator| Result::<_>::Ok(Kind::Any(operator)),
            )
        };
        let (query, kind, operand, is_negated) = match expr {
            ast::Expr::Subquery(query) => (query, Kind::Scalar, None, false),
            ast::Expr::Exists { subquery, negated } => (subquery, Kind::Exists, None, *negated),
            ast::Expr::InSubquery { expr, subquery, negated } => {
                (subquery, Kind::Any(Operator::Eq), Some(expr), *negated)
            }
            ast::Expr::AnyOp { left, compare_op, right, .. } | ast::Expr::AllOp { left, compare_op, right } => {
                let ast::Expr::Subquery(query) = &**right else { return Ok(None) };
                let is_all = matches!(expr, ast::Expr::AllOp { .. });
                (query, quantified(compare_op, is_all)?, Some(left), is_all)
            }
            _ => return Ok(None),
        };
        let earlier = self.frame().placeholders.subqueries.iter().find(|(_, pending)| pending.text == *expr);
        let name = match earlier {
            Some((name, _)) => name.clone(),
            None => {
                let subquery = self.new_subquery(query, kind, operand.map(AsRef::as_ref))?;
                let name = match kind {
                    Kind::Scalar => self.builder.column_for("subquery", &ident(&subquery.columns[0]))?,
                    _ => self.builder.column("subquery", DataType::Boolean),
                };
                let pending = Pending { text: expr.clone(), subquery, attached: None };
                self.frame().placeholders.subqueries.push((name.clone(), pending));
                name
            }
        };
        Ok(Some(if is_negated { !ident(name) } else { ident(name) }))
    }

    fn new_subquery(&mut self, query: &ast::Query, kind: Kind, operand: Option<&ast::Expr>) -> Result<Subquery> {
        let given = operand.map(|operand| bind_row(self, operand)).transpose()?.unwrap_or_default();
        let table = self.query(query)?;
        let columns = table.columns();
        match (kind, given.len().max(1)) {
            (Kind::Exists, _) => {}
            (_, wanted) if wanted != columns.len() => {
                refuse!(
                    "the subquery must give {wanted} column{}, and gives {}",
                    if wanted > 1 { "s" } else { "" },
                    columns.len()
                )
            }
            (Kind::Any(operator), 2..) if operator != Operator::Eq => {
                refuse!("a row can only be IN or NOT IN a subquery")
            }
            _ => {}
        }
        if given.is_empty() {
            return Ok(Subquery { rel: table.rel, columns, kind, operands: given });
        }
        let mut operands = Vec::new();
        let mut values = Vec::new();
        for (operand, column) in given.into_iter().zip(columns) {
            let mut pair = self.typer().compared(vec![operand, ident(column)])?;
            if self.typer().type_of(&pair[0])?.is_null() {
                pair = pair.into_iter().map(|null| self.typer().condition(null)).try_collect()?;
            }
            values.extend(pair.pop());
            operands.extend(pair.pop());
        }
        let (rel, columns) = self.builder.columns_of(table.rel, values)?;
        Ok(Subquery { rel, columns, kind, operands })
    }

    /// A new column for the items of a list.
    pub(super) fn item_column(&mut self, list: &Expr) -> Result<Name> {
        use DataType::*;
        match self.typer().type_of(list)? {
            List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
                Ok(self.builder.column("unnest", item.data_type().clone()))
            }
            other => refuse!("unnest() takes a list, and this is {}", type_name(&other)),
        }
    }

    /// Binds `unnest(list)` in an expression, and returns the column that will hold the items. If `keeps_empty`, an
    /// empty or null list gives one row with a null, instead of no rows.
    pub(super) fn unnest(&mut self, list: Expr, keeps_empty: bool) -> Result<Expr> {
        let clause = self.frame().clause;
        if !matches!(clause, Clause::Select | Clause::GroupBy) {
            refuse!("unnest() stands in the select list or in FROM");
        }
        let unnest = Unnest { list, keeps_empty };
        if let Some(name) = known(&self.frame().placeholders.unnests, &unnest) {
            return Ok(ident(name));
        }
        let name = self.item_column(&unnest.list)?;
        self.frame().placeholders.unnests.push((name.clone(), unnest));
        Ok(ident(name))
    }

    /// Makes some expressions computable on a relation. Adds to the relation the joins for their subqueries and the
    /// operators for their unnests, and rewrites the expressions to use the resulting columns.
    pub(super) fn provide(&mut self, mut rel: Rel, mut exprs: Vec<&mut Expr>) -> Result<Rel> {
        let mut unnests = Vec::new();
        for expr in &mut exprs {
            **expr = replace(std::mem::take(*expr), &self.frame().placeholders.keys)?;
            for column in used_by([&**expr]) {
                let placeholders = &self.frame().placeholders;
                if rel.has(&column) {
                    continue;
                } else if let Some(unnest) = part_of(&placeholders.unnests, &column) {
                    unnests.push((column, unnest.clone()));
                } else if let Some(at) = placeholders.subqueries.iter().position(|(name, _)| *name == column) {
                    let value;
                    (rel, value) = self.attach(rel, at)?;
                    **expr = replace(std::mem::take(*expr), &[(ident(column), value)])?;
                } else {
                    self.check_is_outer(&column)?;
                }
            }
        }
        self.provide_unnests(rel, unnests)
    }

    /// Checks a column that the relation lacks. If it belongs to this query, then grouping dropped it, and using it is
    /// an error. Otherwise it belongs to an outer query, which is allowed.
    fn check_is_outer(&mut self, column: &str) -> Result<()> {
        let frame = self.frame();
        let Placeholders { aggregates, windows, is_distinct, .. } = &frame.placeholders;
        let item = frame.items.iter().find(|item| item.column == column);
        let is_own = item.is_some() || part_of(aggregates, column).is_some() || part_of(windows, column).is_some();
        let problem = match item {
            _ if is_own && *is_distinct => "with DISTINCT, ORDER BY may use only what is selected".to_owned(),
            Some(item) => format!("`{}` must appear in GROUP BY, or be used in an aggregate", qualified(item)),
            None => return Ok(()),
        };
        self.failure = frame.mentions.get(column).copied().filter(|start| start.line > 0);
        refuse!("{problem}")
    }

    fn provide_unnests(&mut self, rel: Rel, mut unnests: Vec<(Name, Unnest)>) -> Result<Rel> {
        if unnests.is_empty() {
            return Ok(rel);
        }
        let rel = self.provide(rel, unnests.iter_mut().map(|(_, unnest)| &mut unnest.list).collect())?;
        let Ok(keeps_empty) = unnests.iter().map(|(_, unnest)| unnest.keeps_empty).all_equal_value() else {
            refuse!("unnest() and unnest_outer() cannot stand in one select list");
        };
        let lists = unnests.into_iter().filter(|(name, _)| !rel.has(name)).unique_by(|(name, _)| name.clone());
        let lists = lists.map(|(name, unnest)| (name, unnest.list)).collect();
        Ok(self.builder.unnest(rel, lists, keeps_empty)?.0)
    }

    /// Prepares the current `SELECT`'s subquery at index `at` for a join to `rel`. Adds to `rel` whatever the left
    /// operands of an `IN` or `ANY` need, and fails if the subquery uses a column that grouping has dropped.
    fn prepare(&mut self, rel: Rel, at: usize) -> Result<(Rel, Subquery)> {
        let mut subquery = self.frame().placeholders.subqueries[at].1.subquery.clone();
        let rel = self.provide(rel, subquery.operands.iter_mut().collect())?;
        subquery
            .rel
            .free
            .iter()
            .filter(|column| !rel.has(column))
            .try_for_each(|column| self.check_is_outer(column))?;
        Ok((rel, subquery))
    }

    fn attach(&mut self, rel: Rel, at: usize) -> Result<(Rel, Expr)> {
        let attached = self.frame().placeholders.subqueries[at].1.attached.as_ref();
        if let Some((value, _)) = attached.filter(|(_, added)| !added.is_empty() && added.is_subset(&rel.columns)) {
            return Ok((rel, value.clone()));
        }
        let (before, subquery) = self.prepare(rel, at)?;
        let (rel, value) = self.builder.attach(before.clone(), &subquery)?;
        self.frame().placeholders.subqueries[at].1.attached = Some((value.clone(), &rel.columns - &before.columns));
        Ok((rel, value))
    }

    /// Keeps the rows that meet some conditions. Conditions without a subquery are applied first, so that correlated
    /// subqueries are computed for fewer rows.
    pub(super) fn filter(&mut self, rel: Rel, conditions: Vec<Expr>) -> Result<Rel> {
        let placeholders = &self.frame().placeholders;
        // A grouping key may itself be an `AND`, so keys are replaced before conditions are split.
        let conditions: Vec<_> =
            conditions.into_iter().map(|whole| replace(whole, &placeholders.keys)).try_collect()?;
        let mut conditions = conjuncts(conditions);
        conditions.sort_by_key(|condition| !placeholders.subqueries_in(condition).is_empty());
        conditions.into_iter().try_fold(rel, |rel, mut condition| {
            let (tested, is_negated) = match &condition {
                Expr::Not(tested) => (&**tested, true),
                tested => (tested, false),
            };
            let can_filter = |(name, pending): &(Name, Pending)| {
                *tested == ident(name) && !rel.has(name) && pending.subquery.can_filter(is_negated)
            };
            if let Some(at) = self.frame().placeholders.subqueries.iter().position(can_filter) {
                let (rel, subquery) = self.prepare(rel, at)?;
                return self.builder.filter_by(rel, &subquery, is_negated);
            }
            Ok(self.provide(rel, vec![&mut condition])?.filter(vec![condition]))
        })
    }
}
