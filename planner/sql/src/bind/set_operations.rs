//! `UNION`, `INTERSECT` and `EXCEPT`.
//!
//! `INTERSECT` and `EXCEPT` are computed by taking the `UNION ALL` of both sides, and counting how many times each row
//! comes from each side.

use arrow::datatypes::Field;
use backsight_functions::typing::Mixing;
use backsight_runtime::{Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{SetExpr, SetOperator, SetQuantifier};
use itertools::Itertools;

use super::Binder;
use super::scope::{Item, Table};
use crate::algebra::{Call, Name, Op, Rel};

pub(super) fn check_widths<'a>(tables: impl IntoIterator<Item = &'a Table>) -> Result<()> {
    match tables.into_iter().map(|table| table.items.len()).all_equal_value() {
        Err(Some((one, other))) => refuse!("one side has {one} columns and another {other}; they must have as many"),
        _ => Ok(()),
    }
}

impl Binder<'_> {
    pub(super) fn set_operation(
        &mut self,
        mut left: &SetExpr,
        operator: SetOperator,
        quantifier: SetQuantifier,
        right: &SetExpr,
    ) -> Result<Table> {
        use SetQuantifier::*;
        // Flatten a chain of unions into one union with many branches, so that planning time is linear in their number.
        let mut branches = vec![right];
        while let SetExpr::SetOperation { left: earlier, op: SetOperator::Union, set_quantifier, right } = left
            && (operator, quantifier) == (SetOperator::Union, *set_quantifier)
        {
            branches.push(right);
            left = earlier;
        }
        let mut tables: Vec<_> =
            [left].into_iter().chain(branches.into_iter().rev()).map(|branch| self.body(branch)).try_collect()?;
        let keeps_repeats = matches!(quantifier, All | AllByName);
        if matches!(quantifier, ByName | AllByName | DistinctByName) {
            tables = self.aligned_by_name(tables)?;
        }
        check_widths(&tables)?;
        match operator {
            SetOperator::Union if keeps_repeats => self.union_all(tables),
            SetOperator::Union => self.union_all(tables).and_then(|all| self.unique(all)),
            _ => self.counted(tables, operator == SetOperator::Intersect, keeps_repeats),
        }
    }

    /// Gives every table the same columns, matched by name. A column that a table lacks is filled with nulls.
    fn aligned_by_name(&mut self, tables: Vec<Table>) -> Result<Vec<Table>> {
        let labels = tables.iter().flat_map(|table| &table.items).map(|item| item.label.clone()).unique().collect_vec();
        let align = |table: Table| {
            if !table.items.iter().map(|item| &item.label).all_unique() {
                refuse!("BY NAME needs a different name for each column");
            }
            let own =
                |label: &String| table.items.iter().find(|item| item.label == *label).map(|item| ident(&item.column));
            let values = labels.iter().map(|label| own(label).unwrap_or(lit(ScalarValue::Null))).collect();
            let (rel, columns) = self.builder.columns_of(table.rel, values)?;
            Ok(Table {
                rel,
                items: labels.iter().zip(columns).map(|(label, column)| Item::new(label, column)).collect(),
            })
        };
        tables.into_iter().map(align).collect()
    }

    /// `UNION ALL` of tables that have the same number of columns. The result uses the first table's column names.
    pub(super) fn union_all(&mut self, tables: Vec<Table>) -> Result<Table> {
        check_widths(&tables)?;
        let mut items = tables[0].items.clone();
        let mut values = vec![Vec::new(); tables.len()];
        for (at, item) in items.iter_mut().enumerate() {
            let own = |table: &Table| {
                let column = &table.items[at].column;
                table
                    .rel
                    .definition(column)
                    .filter(|value| value.as_literal().is_some())
                    .cloned()
                    .unwrap_or_else(|| ident(column))
            };
            let given = tables.iter().map(own).collect_vec();
            let data_type = self.typer().common_type(&given, Mixing::Stacked)?;
            for (value, values) in given.into_iter().zip(&mut values) {
                values.push(self.typer().widen(value, &data_type)?);
            }
            // Field metadata, which marks a text column as JSON, is kept only if it is the same in every branch.
            let metadata =
                tables.iter().map(|table| self.builder.field(&table.items[at].column).metadata()).all_equal_value();
            let field = Field::new("", data_type, true).with_metadata(metadata.ok().cloned().unwrap_or_default());
            item.column = self.builder.column_like(&item.label, &field);
        }
        let branches = tables.into_iter().zip(values).map(|(table, values)| self.builder.columns_of(table.rel, values));
        let (inputs, branches) = branches.collect::<Result<(Vec<_>, Vec<_>)>>()?;
        let columns = items.iter().map(|item| item.column.clone()).collect();
        Ok(Table { rel: Rel::new(Op::Union { columns, branches }, inputs), items })
    }

    pub(super) fn unique(&mut self, table: Table) -> Result<Table> {
        self.grouped_by_all(table, Vec::new())
    }

    fn grouped_by_all(&mut self, mut table: Table, calls: Vec<(Name, Call)>) -> Result<Table> {
        let (rel, columns) =
            self.builder.group(table.rel.clone(), table.columns().iter().map(ident).collect(), calls)?;
        table.items.iter_mut().zip(columns).for_each(|(item, column)| item.column = column);
        Ok(Table { rel, ..table })
    }

    fn counted(&mut self, mut tables: Vec<Table>, is_intersection: bool, keeps_repeats: bool) -> Result<Table> {
        for (table, is_left) in tables.iter_mut().zip([true, false]) {
            let (rel, mut side) = self.builder.add_columns(table.rel.clone(), vec![lit(is_left)])?;
            table.rel = rel;
            table.items.push(Item::new("is_left", side.remove(0)));
        }
        let mut all = self.union_all(tables)?;
        let is_left = all.items.pop().map(|item| ident(item.column)).unwrap_or_default();
        let calls = [is_left.clone(), !is_left].map(|side| Call::count_rows().only_if(side));
        let names: Vec<_> = calls.iter().map(|call| self.builder.column_for_call(call)).try_collect()?;
        let [left, right] = [ident(&names[0]), ident(&names[1])];
        let table = self.grouped_by_all(all, names.into_iter().zip(calls).collect())?;
        let repeats: Expr = match (is_intersection, keeps_repeats) {
            (true, _) => self.typer().call_by_name("least", vec![left, right])?,
            (false, true) => left - right,
            (false, false) => return Ok(Table { rel: table.rel.filter(vec![right.eq(lit(0_i64))]), ..table }),
        };
        let mut rel = table.rel.filter(vec![repeats.clone().gt(lit(0_i64))]);
        if keeps_repeats {
            let list = self.typer().call_by_name("range", vec![repeats])?;
            let item = self.item_column(&list)?;
            (rel, _) = self.builder.unnest(rel, vec![(item, list)], false)?;
        }
        Ok(Table { rel, ..table })
    }
}
