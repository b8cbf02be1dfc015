//! Binds joins, with their `ON` or `USING`.

use backsight_functions::asof_syntax;
use backsight_runtime::{Result, refuse};
use datafusion::common::JoinType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, Ident, JoinConstraint, JoinOperator};
use itertools::Itertools;

use super::Binder;
use super::scope::{Frame, Item, Table, parts, position};
use crate::algebra::{AsOf, Op, Rel, conjuncts, replace};

/// The positions of the columns that `USING` or `NATURAL` pairs, on the left and on the right.
fn paired(constraint: &JoinConstraint, left: &[Item], right: &[Item]) -> Result<Vec<(usize, usize)>> {
    let names = match constraint {
        JoinConstraint::Using(names) => names.iter().map(parts).collect_vec(),
        JoinConstraint::Natural => {
            let is_shared = |item: &&Item| {
                !item.is_merged && right.iter().any(|other| !other.is_merged && other.label == item.label)
            };
            left.iter().filter(is_shared).map(|item| vec![Ident::with_quote('"', &item.label)]).collect()
        }
        _ => Vec::new(),
    };
    let pair = |name: Vec<Ident>| match &name[..] {
        [name] => Ok((position(left, None, name)?, position(right, None, name)?)),
        _ => refuse!("USING takes the names of columns, with no table"),
    };
    names.into_iter().map(pair).collect::<Result<Vec<_>>>().map(|pairs| pairs.into_iter().unique().collect())
}

impl Binder<'_> {
    /// Binds a table and the tables that are joined to it.
    pub(super) fn joined(&mut self, joined: &ast::TableWithJoins, earlier: &[Item]) -> Result<Table> {
        let mut table = self.factor(&joined.relation, earlier)?;
        for join in &joined.joins {
            let right = self.factor(&join.relation, &[earlier, &table.items].concat())?;
            let frame = Frame::of([&table.items[..], &right.items].concat());
            table =
                self.within(frame, |binder| binder.at(join, |binder| binder.join(table, right, &join.join_operator)))?;
        }
        Ok(table)
    }

    fn join(&mut self, left: Table, right: Table, operator: &JoinOperator) -> Result<Table> {
        use JoinOperator as Written;
        let (kind, constraint, inequality) = match operator {
            Written::Join(on) | Written::Inner(on) | Written::CrossJoin(on) => (JoinType::Inner, on, None),
            Written::Left(on) | Written::LeftOuter(on) => (JoinType::Left, on, None),
            Written::Right(on) | Written::RightOuter(on) => (JoinType::Right, on, None),
            Written::FullOuter(on) => (JoinType::Full, on, None),
            Written::Semi(on) | Written::LeftSemi(on) => (JoinType::LeftSemi, on, None),
            Written::Anti(on) | Written::LeftAnti(on) => (JoinType::LeftAnti, on, None),
            Written::RightSemi(on) => (JoinType::RightSemi, on, None),
            Written::RightAnti(on) => (JoinType::RightAnti, on, None),
            Written::AsOf { match_condition: ast::Expr::Value(marker), constraint } => {
                let is_inner = marker.value == ast::Value::SingleQuotedString(asof_syntax::INNER.into());
                (if is_inner { JoinType::Inner } else { JoinType::Left }, constraint, Some(None))
            }
            Written::AsOf { match_condition, constraint } => (JoinType::Left, constraint, Some(Some(match_condition))),
            _ => refuse!("this kind of join is not supported; for APPLY, write JOIN LATERAL"),
        };
        let pairs = paired(constraint, &left.items, &right.items)?;
        let mut conditions = Vec::new();
        for (at, (one, other)) in (1..).zip(&pairs) {
            // In DuckDB's `ASOF JOIN … USING (…)`, the last listed column is the time, which is compared with `>=`.
            let operator = if inequality == Some(None) && at == pairs.len() { Operator::GtEq } else { Operator::Eq };
            conditions.push(self.typer().binary(
                ident(&left.items[*one].column),
                operator,
                ident(&right.items[*other].column),
            )?);
        }
        let on = if let JoinConstraint::On(condition) = constraint { Some(condition) } else { None };
        for condition in on.into_iter().chain(inequality.flatten()) {
            conditions.push(self.condition(condition)?);
        }
        let rel = match inequality {
            Some(_) => self.as_of(left.rel, right.rel, kind == JoinType::Left, conjuncts(conditions))?,
            None => self.join_on(left.rel, right.rel, kind, conjuncts(conditions))?,
        };
        match kind {
            JoinType::LeftSemi | JoinType::LeftAnti => Ok(Table { rel, items: left.items }),
            JoinType::RightSemi | JoinType::RightAnti => Ok(Table { rel, items: right.items }),
            _ => self.merged(rel, [left.items, right.items], &pairs, kind),
        }
    }

    /// Merges each pair of `USING` columns into one, at the left column's position. Its value comes from the left side,
    /// or from the right side in a right join. A full join uses whichever is not null.
    fn merged(
        &mut self,
        mut rel: Rel,
        sides: [Vec<Item>; 2],
        pairs: &[(usize, usize)],
        kind: JoinType,
    ) -> Result<Table> {
        let [mut left, mut right] = sides;
        for &(one, other) in pairs.iter().sorted().rev() {
            let columns = [ident(&left[one].column), ident(&right[other].column)];
            let value = match kind {
                JoinType::Full => self.typer().coalesce(columns.into())?,
                _ => columns[usize::from(kind == JoinType::Right)].clone(),
            };
            let (extended, mut column) = self.builder.columns_of(rel, vec![value])?;
            rel = extended;
            let merged = Item::new(&left[one].label, column.remove(0));
            left[one].is_merged = true;
            right[other].is_merged = true;
            left.insert(one, merged);
        }
        Ok(Table { rel, items: [left, right].concat() })
    }

    fn join_on(&mut self, mut left: Rel, mut right: Rel, kind: JoinType, mut conditions: Vec<Expr>) -> Result<Rel> {
        let keeps_right = matches!(kind, JoinType::Right | JoinType::Full | JoinType::RightSemi | JoinType::RightAnti);
        if keeps_right && right.depends_on(&left) {
            refuse!("the right side of a RIGHT or FULL join cannot use the columns of its left");
        }
        // If a subquery in the condition uses only one side's columns, compute it on that side before the join.
        let mut of_both = Vec::new();
        for mut condition in std::mem::take(&mut conditions) {
            let mut is_of_both = false;
            for placeholder in self.frame().placeholders.subqueries_in(&condition) {
                let mut value = ident(&placeholder);
                let sources = self.frame().placeholders.sources(&value);
                match [&left, &right].map(|side| sources.iter().any(|column| side.has(column))) {
                    [true, true] => is_of_both = true,
                    [_, true] => right = self.provide(right, vec![&mut value])?,
                    _ => left = self.provide(left, vec![&mut value])?,
                }
                condition = replace(condition, &[(ident(placeholder), value)])?;
            }
            if is_of_both { &mut of_both } else { &mut conditions }.push(condition);
        }
        match (of_both.is_empty(), keeps_right) {
            (true, true) => Ok(left.join(right, kind, conditions)),
            (true, false) => self.builder.dependent_join(left, &right, kind, conditions, false),
            (false, true) => {
                refuse!("a subquery in the ON of a RIGHT or FULL join may use the columns of only one side")
            }
            (false, false) if kind == JoinType::Inner => {
                let joined = self.builder.dependent_join(left, &right, kind, conditions, false)?;
                self.filter(joined, of_both)
            }
            // Treat the right side, filtered by the conditions, as a subquery that is correlated with the left side.
            (false, false) => {
                self.frame().items.retain(|item| !left.has(&item.column));
                let matching = self.filter(right, [conditions, of_both].concat())?;
                self.builder.dependent_join(left, &matching, kind, Vec::new(), false)
            }
        }
    }

    fn as_of(&mut self, left: Rel, mut right: Rel, is_outer: bool, conditions: Vec<Expr>) -> Result<Rel> {
        let advice = "an ASOF JOIN takes equalities and one inequality, each between its two sides";
        let mut keys = Vec::new();
        let mut times = Vec::new();
        for condition in conditions {
            if !self.frame().placeholders.subqueries_in(&condition).is_empty() || right.depends_on(&left) {
                refuse!("an ASOF JOIN takes no subquery in its condition, and no LATERAL");
            }
            if !left.touches(&condition) {
                right = right.filter(vec![condition]);
                continue;
            }
            let Expr::BinaryExpr(BinaryExpr { left: one, op, right: other }) = condition else { refuse!("{advice}") };
            let (one, operator, other) = match (left.touches(&one), op.swap()) {
                (false, Some(swapped)) => (*other, swapped, *one),
                _ => (*one, op, *other),
            };
            match operator {
                _ if right.touches(&one) || left.touches(&other) || !right.touches(&other) => refuse!("{advice}"),
                Operator::Eq => keys.push((one, other)),
                Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => times.push((one, operator, other)),
                _ => refuse!("{advice}"),
            }
        }
        let Ok((one, operator, other)) = times.into_iter().exactly_one() else { refuse!("{advice}") };
        let (of_left, of_right): (Vec<_>, Vec<_>) = keys.into_iter().chain([(one, other)]).unzip();
        let (left, of_left) = self.builder.add_columns(left, of_left)?;
        let (right, of_right) = self.builder.add_columns(right, of_right)?;
        let right = right.filter(of_right.iter().map(|column| ident(column).is_not_null()).collect());
        let join = AsOf { columns: [of_left, of_right], operator, is_outer, ties: Vec::new() };
        Ok(Rel::new(Op::AsOf(join), vec![left, right]))
    }
}
