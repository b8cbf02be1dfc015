//! Binds a query of `WITH RECURSIVE`.
//!
//! Its first branch is the *seed*. Its second is the *step*, which reads the previous round's rows from the *work table*.

use arrow::datatypes::DataType;
use backsight_functions::bind::folded;
use backsight_functions::builtin::Digits;
use backsight_functions::typing::Mixing;
use backsight_runtime::{Result, refuse};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, SelectItem, SetExpr, SetOperator, SetQuantifier};
use itertools::Itertools;

use super::Binder;
use super::query::{Cte, Definition};
use super::scope::{Item, Table};
use super::set_operations::check_widths;
use crate::algebra::{Name, Op, Rel};

/// The most times that one column's type may be widened. A type that still grows after that is assumed to grow forever,
/// as a decimal's scale does when every round multiplies it by another decimal.
const MAX_WIDENINGS: usize = 4;

/// Whether the column at `position` of `seed`, the first branch of a recursive query, is written as a cast.
fn is_cast(seed: &SetExpr, position: usize) -> bool {
    let SetExpr::Select(select) = seed else { return false };
    matches!(
        select.projection.get(position),
        Some(
            SelectItem::UnnamedExpr(ast::Expr::Cast { .. })
                | SelectItem::ExprWithAlias { expr: ast::Expr::Cast { .. }, .. }
        )
    )
}

impl Binder<'_> {
    pub(super) fn recursive(&mut self, cte: &ast::Cte) -> Result<Table> {
        let SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } = &*cte.query.body else {
            return self.query(&cte.query);
        };
        let is_distinct = match set_quantifier {
            SetQuantifier::All => false,
            SetQuantifier::Distinct | SetQuantifier::None => true,
            _ => return self.query(&cte.query),
        };
        self.with(&cte.query, |binder| {
            let table = binder.seed_and_step(&cte.alias, [left, right], is_distinct)?;
            let table = binder.sorted(table, cte.query.order_by.as_ref())?;
            binder.limit(table, cte.query.limit_clause.as_ref())
        })
    }

    /// Binds the two branches of a recursive query: the *seed*, which runs once, and the *step*, which repeats. The
    /// columns start with the seed's types. If the step's values do not fit, the types are widened and the step is
    /// bound again.
    fn seed_and_step(&mut self, alias: &ast::TableAlias, written: [&SetExpr; 2], is_distinct: bool) -> Result<Table> {
        let seed = self.body(written[0])?.aliased(alias)?;
        let seed_types =
            seed.items.iter().map(|item| self.builder.field(&item.column).data_type().clone()).collect_vec();
        let mut types = seed_types.clone();
        let mut widenings = vec![0; types.len()];
        loop {
            let columns = types.iter().map(|data_type| self.builder.column("", data_type.clone())).collect_vec();
            let items = seed
                .items
                .iter()
                .zip(&columns)
                .map(|(item, column)| Item::new(&item.label, column.clone()))
                .collect_vec();
            let definition = Definition::WorkTable { table: columns[0].clone(), items: items.clone(), is_read: false };
            self.ctes.push(Cte { name: folded(&alias.name), definition });
            let step = self.body(written[1])?;
            let Some(Definition::WorkTable { table, is_read: true, .. }) = self.ctes.pop().map(|cte| cte.definition)
            else {
                let all = self.union_all(vec![seed, step])?;
                return if is_distinct { self.unique(all) } else { Ok(all) };
            };
            check_widths([&seed, &step])?;
            let bound_types = types.clone();
            for (at, (column, next)) in columns.iter().zip(step.columns()).enumerate() {
                let wider = self.type_to_hold(column, &next);
                if wider == types[at] || widenings[at] > MAX_WIDENINGS {
                    continue;
                }
                widenings[at] += 1;
                types[at] = match widenings[at] > MAX_WIDENINGS {
                    false => wider,
                    true if is_cast(written[0], at) => seed_types[at].clone(),
                    true => refuse!(
                        "`{}` would gain digits in every round; round() it, or cast it in the first branch",
                        items[at].label
                    ),
                };
            }
            if types == bound_types {
                let fitted: Vec<_> =
                    [seed, step].into_iter().map(|branch| self.fitted(branch, &types)).try_collect()?;
                let (inputs, branches) = fitted.into_iter().unzip();
                return Ok(Table {
                    rel: Rel::new(Op::Recursive { table, columns, branches, is_distinct }, inputs),
                    items,
                });
            }
        }
    }

    /// Returns the type that `column` needs in order to hold the values of `next`, its counterpart in the recursive
    /// branch. The type is left unchanged if casting `next` to it never rounds, even if that cast can fail.
    fn type_to_hold(&self, column: &Name, next: &Name) -> DataType {
        let [own, given] = [column, next].map(|name| self.builder.field(name).data_type());
        let has_room = Digits::of(own).zip(Digits::of(given)).is_some_and(|(own, given)| own.scale >= given.scale);
        if has_room || own.is_string() || (given.is_string() && !own.is_null()) {
            return own.clone();
        }
        match self.typer().common_type(&[ident(column), ident(next)], Mixing::Stacked) {
            Ok(DataType::Decimal128(_, scale)) => DataType::Decimal128(38, scale),
            common => common.unwrap_or_else(|_| own.clone()),
        }
    }

    /// A branch with its columns cast to `types`.
    fn fitted(&mut self, branch: Table, types: &[DataType]) -> Result<(Rel, Vec<Name>)> {
        let values =
            branch.columns().iter().zip(types).map(|(own, to)| self.typer().widen(ident(own), to)).try_collect()?;
        self.builder.columns_of(branch.rel, values)
    }
}
