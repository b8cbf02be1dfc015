//! Binds what may follow `FROM`: a table, a subquery, a table function or a list to unnest.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use backsight_functions::bind::folded;
use backsight_runtime::{Result, refuse};
use backsight_store::Snapshot;
use datafusion::catalog::TableProvider;
use datafusion::common::{JoinType, ScalarValue, TableReference};
use datafusion::logical_expr::{Expr, Operator, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, TableFactor, TableVersion};
use itertools::Itertools;

use super::Binder;
use super::scope::{Frame, Item, Table, table_name};
use crate::algebra::{Op, Rel, ascending};
use crate::tables::Provider;

impl Binder<'_> {
    pub(super) fn from(&mut self, from: &[ast::TableWithJoins]) -> Result<Table> {
        let mut table = Table { rel: Rel::one_row(), items: Vec::new() };
        for joined in from {
            let next = self.joined(joined, &table.items)?;
            table.rel = match table.items.is_empty() {
                true => next.rel,
                false => self.builder.dependent_join(table.rel, &next.rel, JoinType::Inner, Vec::new(), false)?,
            };
            table.items.extend(next.items);
        }
        Ok(table)
    }

    /// Binds one table of a `FROM`. `earlier` has the columns of the tables before it, which only a `LATERAL` subquery
    /// or a function may use.
    pub(super) fn factor(&mut self, factor: &TableFactor, earlier: &[Item]) -> Result<Table> {
        self.expand()?;
        let (table, alias) = self.at(factor, |binder| match factor {
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                refuse!("TABLESAMPLE is not supported")
            }
            TableFactor::Table { with_ordinality: true, .. } | TableFactor::Function { with_ordinality: true, .. } => {
                refuse!("only unnest() takes WITH ORDINALITY; use row_number() OVER ()")
            }
            TableFactor::Table { with_hints, partitions, .. } if !with_hints.is_empty() || !partitions.is_empty() => {
                refuse!("hints and partitions after a table's name are not supported")
            }
            TableFactor::Table { name, alias, args: None, version, .. } => {
                Ok((binder.table(&table_name(name)?, version.as_ref())?, alias))
            }
            TableFactor::Table { name, alias, args: Some(given), version, .. } => Ok((
                binder.laterally(earlier, |binder| binder.table_function(name, &given.args, version.as_ref()))?,
                alias,
            )),
            TableFactor::Function { name, args, alias, .. } => {
                Ok((binder.laterally(earlier, |binder| binder.table_function(name, args, None))?, alias))
            }
            TableFactor::Derived { lateral: false, subquery, alias, .. } => Ok((binder.query(subquery)?, alias)),
            TableFactor::Derived { subquery, alias, .. } => {
                Ok((binder.laterally(earlier, |binder| binder.query(subquery))?, alias))
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                Ok((binder.joined(table_with_joins, earlier)?, alias))
            }
            TableFactor::UNNEST { alias, array_exprs, with_offset: false, with_ordinality, .. } => {
                let table = binder.laterally(earlier, |binder| {
                    let lists = array_exprs.iter().map(|list| binder.expr(list)).try_collect()?;
                    binder.unnested(lists, "unnest", *with_ordinality)
                })?;
                Ok((table, alias))
            }
            TableFactor::UNNEST { .. } => refuse!("WITH OFFSET is not supported; write WITH ORDINALITY"),
            TableFactor::Pivot {
                table,
                aggregate_functions,
                value_column,
                value_source,
                default_on_null: None,
                alias,
            } => {
                let input = binder.factor(table, earlier)?;
                Ok((binder.pivot(input, aggregate_functions, value_column, value_source)?, alias))
            }
            TableFactor::Unpivot { .. } => refuse!("UNPIVOT is not supported; write a UNION ALL, or unnest two lists"),
            other => refuse!("`{:.100}` is not supported in FROM", other.to_string()),
        })?;
        let Some(alias) = alias else { return Ok(table) };
        let mut table = self.at(alias, |_| table.aliased(alias))?;
        // As in PostgreSQL, `unnest(list) AS x` gives the name `x` to the column as well as to the table.
        if let [item] = &mut table.items[..]
            && item.label == "unnest"
            && alias.columns.is_empty()
            && !matches!(factor, TableFactor::Derived { .. } | TableFactor::Table { args: None, .. })
        {
            let hidden = Item { is_merged: true, ..item.clone() };
            item.label = folded(&alias.name);
            table.items.push(hidden);
        }
        Ok(table)
    }

    /// Runs `bind` with the `earlier` tables of the `FROM` in scope as an outer query, as `LATERAL` requires.
    fn laterally(&mut self, earlier: &[Item], bind: impl FnOnce(&mut Self) -> Result<Table>) -> Result<Table> {
        self.within(Frame::of(earlier.to_vec()), |binder| binder.within(Frame::default(), bind))
    }

    fn snapshot(&mut self, version: Option<&TableVersion>) -> Result<Snapshot> {
        match version {
            None => Ok(self.relations.snapshot.clone()),
            Some(
                TableVersion::VersionAsOf(at) | TableVersion::ForSystemTimeAsOf(at) | TableVersion::TimestampAsOf(at),
            ) => {
                let at = self.constant(at, &format!("`{at}`"))?;
                self.relations.snapshot_of(&at)
            }
            Some(other) => refuse!("`{other}` is not supported; write VERSION AS OF or FOR SYSTEM_TIME AS OF"),
        }
    }

    pub(super) fn table(&mut self, name: &TableReference, version: Option<&TableVersion>) -> Result<Table> {
        if let Some(table) = if version.is_none() { self.cte(name)? } else { None } {
            return Ok(table);
        }
        let snapshot = self.snapshot(version)?;
        let provider = self.relations.named(name, &snapshot)?;
        Ok(self.scan(name, provider))
    }

    /// Builds a scan of a provider. If the provider has no natural order, its rows are ordered by all its columns.
    pub(super) fn scan(&mut self, name: &TableReference, provider: Arc<dyn TableProvider>) -> Table {
        self.relations.read.push(Arc::clone(&provider));
        let visible = provider.schema();
        let by_values = || (Arc::clone(&provider), visible.fields().iter().map(|field| field.name().clone()).collect());
        let (provider, keys) = provider.downcast_ref::<Provider>().map_or_else(by_values, Provider::with_order);
        let schema = provider.schema();
        let columns = schema.fields().iter().map(|field| self.builder.column_like(field.name(), field)).collect_vec();
        let order = keys.iter().filter_map(|key| schema.index_of(key).ok()).map(|at| ascending(&columns[at])).collect();
        let item = |(field, column): (&FieldRef, &String)| Item {
            table: Some(name.clone()),
            ..Item::new(field.name(), column.clone())
        };
        let items = visible.fields().iter().zip(&columns).map(item).collect();
        Table { rel: Rel::new(Op::Scan { table: name.clone(), provider, columns, order }, Vec::new()), items }
    }

    fn table_function(
        &mut self,
        name: &ast::ObjectName,
        given: &[FunctionArg],
        version: Option<&TableVersion>,
    ) -> Result<Table> {
        let name = table_name(name)?;
        let mut arguments = Vec::new();
        for argument in given {
            arguments.push(match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => (None, self.expr(value)?),
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => {
                    (Some(folded(name)), self.expr(value)?)
                }
                other => refuse!("`{other}` is no argument of a table function"),
            });
        }
        let is_series = ["range", "generate_series"].contains(&name.table());
        let values = arguments.iter().map(|(_, value)| value.clone()).collect_vec();
        if name.table() == "unnest" {
            return self.unnested(values, "unnest", false);
        }
        if is_series && values.iter().any(Expr::any_column_refs) {
            let list = self.typer().call_by_name(name.table(), values)?;
            return self.unnested(vec![list], "value", false);
        }
        let step = arguments
            .iter()
            .enumerate()
            .find(|(at, (name, _))| name.as_deref().map_or(*at == 2, |name| name == "step"));
        let descends = step.is_some_and(|(_, (_, step))| self.is_negative(step));
        let constant =
            |(name, value): (_, Expr)| Ok((name, self.typer().constant(&value, "an argument of a table function")?));
        let arguments = arguments.into_iter().map(constant).collect::<Result<_>>()?;
        let snapshot = self.snapshot(version)?;
        let provider = self.relations.function(name.table(), arguments, &snapshot)?;
        let mut table = self.scan(&name, provider);
        if let (Op::Scan { table: name, provider, columns, .. }, true) = (table.rel.op.clone(), is_series) {
            let order = vec![ident(&columns[0]).sort(!descends, false)];
            table.rel = Rel::new(Op::Scan { table: name, provider, columns, order }, Vec::new());
        }
        Ok(table)
    }

    fn is_negative(&self, value: &Expr) -> bool {
        let zero = self.typer().type_of(value).ok().and_then(|data_type| ScalarValue::new_zero(&data_type).ok());
        zero.is_some_and(|zero| {
            self.typer().binary(value.clone(), Operator::Lt, lit(zero)).is_ok_and(|is_less| is_less == lit(true))
        })
    }

    /// Binds `unnest` in `FROM`. Several lists are expanded in parallel, one column each. A struct gives a column for
    /// each of its fields.
    fn unnested(&mut self, mut lists: Vec<Expr>, label: &str, with_ordinality: bool) -> Result<Table> {
        let rel = self.provide(Rel::one_row(), lists.iter_mut().collect())?;
        if let [value] = &lists[..]
            && let DataType::Struct(fields) = self.typer().type_of(value)?
        {
            let values = fields
                .iter()
                .map(|field| self.typer().call_by_name("get_field", vec![value.clone(), lit(field.name())]));
            let (rel, columns) = self.builder.add_columns(rel, values.try_collect()?)?;
            return Ok(Table {
                rel,
                items: fields.iter().zip(columns).map(|(field, column)| Item::new(field.name(), column)).collect(),
            });
        }
        if lists.is_empty() {
            refuse!("unnest() takes a list");
        }
        let columns: Vec<_> = lists.iter().map(|list| self.item_column(list)).try_collect()?;
        let (rel, position) = self.builder.unnest(rel, columns.iter().cloned().zip(lists).collect(), false)?;
        let items = columns.into_iter().map(|column| Item::new(label, column));
        Ok(Table { rel, items: items.chain(with_ordinality.then(|| Item::new("ordinality", position))).collect() })
    }
}
