//! Creates the uniquely named columns of one statement, and builds the operators that need new columns.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Field, FieldRef};
use backsight_functions::Typer;
use backsight_runtime::{Result, check_interrupt, refuse};
use datafusion::common::{Column, ExprSchema, ScalarValue, internal_datafusion_err};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr, WindowFrame, lit};
use datafusion::prelude::ident;
use itertools::Itertools;

use super::{Call, Function, MAX_OPERATORS, Name, Op, Rel};

/// A column's unique name is a label and a number, as in `qty#7`. The label is cut to this many characters. Users see
/// these names only in `EXPLAIN`.
const LABEL_CHARACTERS: usize = 24;

/// Creates columns, and records the type of each.
#[derive(Debug, Default)]
pub(crate) struct Builder {
    fields: HashMap<Name, FieldRef>,
    /// Whether the statement computes some relation twice. Both copies must give the same rows, so the statement then
    /// needs natural order even with `--unordered`.
    pub has_copies: bool,
    /// Whether to prefer operators that can spill to faster ones that cannot.
    pub is_out_of_core: bool,
}

impl ExprSchema for Builder {
    fn field_from_column(&self, column: &Column) -> datafusion::error::Result<&FieldRef> {
        self.fields.get(&column.name).ok_or_else(|| internal_datafusion_err!("{column} was never made"))
    }
}

impl Builder {
    pub(crate) fn typer(&self) -> Typer<'_> {
        Typer(self)
    }

    pub(crate) fn field(&self, column: &str) -> &FieldRef {
        &self.fields[column]
    }

    /// A new column with the type and the metadata of a field.
    pub(crate) fn column_like(&mut self, label: &str, field: &Field) -> Name {
        let label = label.split('#').next().unwrap_or_default();
        let name = format!("{label:.LABEL_CHARACTERS$}#{}", self.fields.len());
        self.fields.insert(name.clone(), field.clone().with_name(&name).with_nullable(true).into());
        name
    }

    pub(crate) fn column(&mut self, label: &str, data_type: DataType) -> Name {
        self.column_like(label, &Field::new("", data_type, true))
    }

    /// A new column that can hold an expression's value.
    pub(crate) fn column_for(&mut self, label: &str, value: &Expr) -> Result<Name> {
        let (_, field) = value.to_field(self)?;
        Ok(self.column_like(value.try_as_col().map_or(label, |column| &column.name), &field))
    }

    pub(crate) fn column_for_call(&mut self, call: &Call) -> Result<Name> {
        let data_type = call.result_type(self.typer())?;
        Ok(self.column(call.parts().0.name(), data_type))
    }

    /// Adds a new column for each value.
    pub(crate) fn add_columns(&mut self, rel: Rel, values: Vec<Expr>) -> Result<(Rel, Vec<Name>)> {
        let names: Vec<_> = values.iter().map(|value| self.column_for("value", value)).try_collect()?;
        Ok((rel.extend(names.iter().cloned().zip(values).collect()), names))
    }

    /// Returns a column for each value. A column that the relation already has is reused, and equal expressions share a
    /// column unless they are volatile.
    pub(crate) fn columns_of(&mut self, rel: Rel, values: Vec<Expr>) -> Result<(Rel, Vec<Name>)> {
        let mut added: Vec<(Name, Expr)> = Vec::new();
        let mut names = Vec::new();
        for value in values {
            let own = value.try_as_col().map(|column| &column.name).filter(|name| rel.has(name));
            let earlier = added.iter().find(|(_, earlier)| *earlier == value && !value.is_volatile());
            names.push(match own.or(earlier.map(|(name, _)| name)) {
                Some(name) => name.clone(),
                None => {
                    let name = self.column_for("value", &value)?;
                    added.push((name.clone(), value));
                    name
                }
            });
        }
        Ok((rel.extend(added), names))
    }

    /// Computes each sort key as a column, and returns sort keys on those columns. Floats and intervals are normalized
    /// first, so that equal values, such as -0 and 0, tie.
    pub(crate) fn sort_keys(&mut self, rel: Rel, keys: Vec<SortExpr>) -> Result<(Rel, Vec<SortExpr>)> {
        let values = keys.iter().map(|key| self.typer().comparable(key.expr.clone())).try_collect()?;
        let (rel, names) = self.columns_of(rel, values)?;
        Ok((rel, keys.iter().zip(names).map(|(key, name)| key.with_expr(ident(name))).collect()))
    }

    /// Rows of constants. Returns a column for each of `types`.
    pub(crate) fn values(&mut self, types: Vec<DataType>, rows: Vec<Vec<Expr>>) -> (Rel, Vec<Name>) {
        let names = types.into_iter().map(|data_type| self.column("value", data_type)).collect_vec();
        let columns = [vec![self.column("row", DataType::Int64)], names.clone()].concat();
        let rows = (0_i64..).zip(rows).map(|(number, row)| [vec![lit(number)], row].concat()).collect();
        (Rel::new(Op::Values { columns, rows }, Vec::new()), names)
    }

    /// Expands lists into a row for each item. Each pair in `lists` is the output column for the items, and the list
    /// expression. Also returns a column with each item's position, counted from 1.
    pub(crate) fn unnest(&mut self, rel: Rel, lists: Vec<(Name, Expr)>, keeps_empty: bool) -> Result<(Rel, Name)> {
        let (items, lists): (Vec<_>, Vec<_>) = lists.into_iter().unzip();
        let (rel, lists) = self.columns_of(rel, lists)?;
        let position = self.column("position", DataType::Int64);
        let lists = items.into_iter().zip(lists).collect();
        Ok((rel.then(Op::Unnest { lists, position: position.clone(), keeps_empty }), position))
    }

    /// Numbers the rows of each partition from 1, by `order` and then in natural order.
    pub(crate) fn numbered(&mut self, rel: Rel, partition: Vec<Name>, order: Vec<SortExpr>) -> (Rel, Expr) {
        let number = self.column("row_number", DataType::UInt64);
        let call = Call { function: Function::Window(row_number_udwf()), arguments: Vec::new(), is_distinct: false };
        let calls = vec![(number.clone(), call, WindowFrame::new(Some(true)))];
        (rel.then(Op::Window { partition, order, calls }), ident(number))
    }

    /// Groups `rel` by `values`, and computes the aggregates in `calls`. Also returns the output column for each value.
    pub(crate) fn group(
        &mut self,
        rel: Rel,
        values: Vec<Expr>,
        mut calls: Vec<(Name, Call)>,
    ) -> Result<(Rel, Vec<Name>)> {
        let keys = values.iter().map(|value| self.typer().comparable(value.clone())).try_collect()?;
        let (rel, keys) = self.columns_of(rel, keys)?;
        let mut shown = keys.clone();
        // Intervals are grouped by their length, so `1 day` and `24 hours` are one group. The grouping key may be in a
        // form that no input row had, so output one of the group's original values instead.
        for (value, shown) in values.into_iter().zip(&mut shown) {
            if matches!(self.typer().type_of(&value)?, DataType::Interval(_)) {
                *shown = self.column_for("interval", &value)?;
                calls.push((shown.clone(), Call::any_of(value)));
            }
        }
        let keys = keys.into_iter().unique().collect_vec();
        let rel = self.group_distinct_values(rel, &keys, &mut calls)?;
        Ok((rel.then(Op::Aggregate { keys, calls }), shown))
    }

    /// If every call is a `DISTINCT` aggregate of the same single argument, removes the duplicates with a separate
    /// grouping first, and drops `DISTINCT` from the calls. A grouping can spill to disk, and runs on every node.
    fn group_distinct_values(&mut self, rel: Rel, keys: &[Name], calls: &mut [(Name, Call)]) -> Result<Rel> {
        let is_plain = |call: &Call| call.is_distinct && matches!(call.function, Function::Aggregate(_));
        let arguments = calls.iter().map(|(_, call)| is_plain(call).then_some(&call.arguments[..])).all_equal_value();
        let Ok(Some([value])) = arguments else { return Ok(rel) };
        let (rel, distinct) = self.columns_of(rel, vec![value.clone()])?;
        for (_, call) in calls {
            call.is_distinct = false;
            call.arguments = vec![ident(&distinct[0])];
        }
        Ok(rel
            .then(Op::Aggregate { keys: keys.iter().chain(&distinct).unique().cloned().collect(), calls: Vec::new() }))
    }

    /// Rewrites a `DISTINCT` aggregate as a plain one, by replacing each repeat of a value within a group with null.
    /// Finding the repeats takes a sort, which can spill to disk. The set of values that `DISTINCT` keeps cannot.
    pub(super) fn null_repeats(&mut self, rel: Rel, keys: &[Name], call: &mut Call) -> Result<Rel> {
        if !call.is_distinct || !matches!(call.function, Function::Aggregate(_)) {
            return Ok(rel);
        }
        let (rel, value) = self.columns_of(rel, call.arguments[..1].to_vec())?;
        let (rel, number) = self.numbered(rel, [keys, &value].concat(), Vec::new());
        call.arguments[0] = Typer::only_if(number.eq(lit(1_u64)), ident(&value[0]));
        call.is_distinct = false;
        Ok(rel)
    }

    /// Makes the counts in `calls` give 0 for an empty group. Empty groups are added by a later outer join, which fills
    /// their counts with null. So this moves each count to a new column, and returns the columns to add after the join:
    /// each has a count's original name, and replaces null with 0.
    pub(crate) fn count_missing_groups(&mut self, calls: &mut [(Name, Call)]) -> Result<Vec<(Name, Expr)>> {
        let mut counts = Vec::new();
        for (name, _) in calls.iter_mut().filter(|(_, call)| call.counts()) {
            let zero = ScalarValue::new_zero(self.field(name).data_type())?;
            let nullable = self.column_for("count", &ident(&*name))?;
            let count = self.typer().coalesce(vec![ident(&nullable), lit(zero)])?;
            counts.push((std::mem::replace(name, nullable), count));
        }
        Ok(counts)
    }

    /// Copies a relation so that it can be read a second time. The copy has the same column names as the original, so
    /// it must pass through an aggregate, which drops those columns, before the two are joined.
    pub(super) fn copy(&mut self, rel: &Rel) -> Result<Rel> {
        if rel.is_volatile {
            refuse!(
                "random() and uuid() cannot feed this subquery, which must read its rows twice; store them in a table"
            );
        }
        self.has_copies = true;
        Self::check_size(rel.size).map(|()| rel.clone())
    }

    pub(crate) fn check_size(operators: usize) -> Result<()> {
        check_interrupt()?;
        if operators > MAX_OPERATORS {
            refuse!("a query may have at most {MAX_OPERATORS} scans, joins and other steps");
        }
        Ok(())
    }
}
