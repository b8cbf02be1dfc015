//! Binds a whole query: its `WITH`, its body, and its `ORDER BY` and `LIMIT`.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use backsight_functions::bind::folded;
use backsight_functions::typing::Mixing;
use backsight_runtime::{Result, refuse};
use datafusion::common::{ScalarValue, TableReference};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, LimitClause, SetExpr};
use itertools::Itertools;

use super::Binder;
use super::scope::{Frame, Item, Table};
use crate::algebra::{Op, Rel};

/// A common table expression. It is bound again at each use, so that each use gets different column names.
#[derive(Clone)]
pub(super) struct Cte {
    pub name: String,
    pub definition: Definition,
}

#[derive(Clone)]
pub(super) enum Definition {
    Query {
        cte: Arc<ast::Cte>,
        is_recursive: bool,
        /// The length of `Binder::frames` at the definition. The definition cannot see the scopes that were opened
        /// later.
        frames: usize,
    },
    /// A recursive query's reference to itself, which reads the rows of the previous round.
    WorkTable { table: String, items: Vec<Item>, is_read: bool },
}

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Table> {
        self.with(query, |binder| {
            let table = match &*query.body {
                SetExpr::Select(select) => binder.select(select, query.order_by.as_ref())?,
                body => binder.body(body).and_then(|table| binder.sorted(table, query.order_by.as_ref()))?,
            };
            binder.limit(table, query.limit_clause.as_ref())
        })
    }

    /// Runs `bind` with the common table expressions of the query's `WITH` in scope.
    pub(super) fn with(&mut self, query: &ast::Query, bind: impl FnOnce(&mut Self) -> Result<Table>) -> Result<Table> {
        self.expand()?;
        let outer = self.ctes.len();
        for (with, cte) in query.with.iter().flat_map(|with| with.cte_tables.iter().map(move |cte| (with, cte))) {
            let name = folded(&cte.alias.name);
            if self.ctes[outer..].iter().any(|earlier| earlier.name == name) {
                return self.at(&cte.alias, |_| refuse!("WITH names `{name}` twice"));
            }
            let definition = Definition::Query {
                cte: Arc::new(cte.clone()),
                is_recursive: with.recursive,
                frames: self.frames.len(),
            };
            self.ctes.push(Cte { name, definition });
        }
        let table = self.at(query, bind);
        self.ctes.truncate(outer);
        table
    }

    pub(super) fn body(&mut self, body: &SetExpr) -> Result<Table> {
        match body {
            SetExpr::Select(select) => self.select(select, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => self.values(values, None),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                self.at(body, |binder| binder.set_operation(left, *op, *set_quantifier, right))
            }
            other => refuse!("`{:.100}` is no query", other.to_string()),
        }
    }

    pub(super) fn limit(&mut self, table: Table, clause: Option<&LimitClause>) -> Result<Table> {
        let (skip, fetch) = match clause {
            None => return Ok(table),
            Some(LimitClause::LimitOffset { limit_by, .. }) if !limit_by.is_empty() => {
                refuse!("LIMIT BY is not supported")
            }
            Some(LimitClause::LimitOffset { limit, offset, .. }) => {
                (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(offset), Some(limit)),
        };
        let mut count = |written: Option<&ast::Expr>| {
            let Some(written) = written else { return Ok(None) };
            self.parameters.suggest(written, &DataType::Int64);
            let given = self.constant(written, "a count of rows")?;
            match given.cast_to(&DataType::Int64) {
                _ if given.is_null() => Ok(None),
                // Cap the count, because the offset is later added to the limit, and the sum must not overflow.
                Ok(ScalarValue::Int64(Some(rows @ 0..))) if given.data_type().is_integer() => {
                    Ok(Some(rows.min(1 << 61) as usize))
                }
                _ => self.at(written, |_| refuse!("a count of rows is an integer of 0 or more, and not {given}")),
            }
        };
        let limit = Op::Limit { skip: count(skip)?.unwrap_or(0), fetch: count(fetch)? };
        Ok(Table { rel: table.rel.then(limit), ..table })
    }

    /// `VALUES`. If `types` are given, each value is cast directly to its column's type.
    pub(super) fn values(&mut self, values: &ast::Values, types: Option<&[DataType]>) -> Result<Table> {
        let width = types.map_or(values.rows.first().map_or(0, |row| row.content.len()), <[_]>::len);
        self.within(Frame::default(), |binder| {
            let mut columns = vec![Vec::new(); width];
            for row in &values.rows {
                if row.content.len() != width {
                    return binder.at(&row.content[0], |_| {
                        refuse!("this row has {} values, and needs {width}", row.content.len())
                    });
                }
                for (at, written) in row.content.iter().enumerate() {
                    let wanted =
                        types.map(|types| &types[at]).inspect(|wanted| binder.parameters.suggest(written, wanted));
                    let value = binder.expr(written)?;
                    columns[at].push(binder.at(written, |binder| {
                        wanted.into_iter().try_fold(value, |value, to| binder.typer().cast(value, to))
                    })?);
                }
            }
            let typer = binder.typer();
            let unify = |column: Vec<Expr>| {
                typer.unify(column.clone(), Mixing::Chosen).or_else(|_| typer.unify(column, Mixing::Stacked))
            };
            let columns: Vec<_> = columns.into_iter().map(unify).try_collect()?;
            let types = columns.iter().map(|column| typer.type_of(&column[0])).try_collect()?;
            let rows = (0..values.rows.len())
                .map(|row| columns.iter().map(|column| column[row].clone()).collect_vec())
                .collect_vec();
            let mut table = match rows.iter().flatten().any(|value| value.any_column_refs() || value.is_volatile()) {
                false => {
                    let (rel, columns) = binder.builder.values(types, rows);
                    Table { rel, items: columns.into_iter().map(|column| Item::new("", column)).collect() }
                }
                true => {
                    let rows = rows.into_iter().map(|row| binder.computed_row(row)).try_collect()?;
                    binder.union_all(rows)?
                }
            };
            (1..).zip(&mut table.items).for_each(|(number, item)| item.label = format!("column{number}"));
            Ok(table)
        })
    }

    fn computed_row(&mut self, mut row: Vec<Expr>) -> Result<Table> {
        let rel = self.provide(Rel::one_row(), row.iter_mut().collect())?;
        let (rel, columns) = self.builder.add_columns(rel, row)?;
        Ok(Table { rel, items: columns.into_iter().map(|column| Item::new("", column)).collect() })
    }

    /// Binds the common table expression called `name`, if there is one.
    pub(super) fn cte(&mut self, name: &TableReference) -> Result<Option<Table>> {
        let Some(at) = self.ctes.iter().rposition(|cte| name.schema().is_none() && cte.name == name.table()) else {
            return Ok(None);
        };
        let mut table = match &mut self.ctes[at].definition {
            Definition::WorkTable { is_read: true, .. } => refuse!("a recursive query may read `{name}` only once"),
            Definition::WorkTable { table, items, is_read } => {
                *is_read = true;
                let fields = items.iter().map(|item| Arc::clone(self.builder.field(&item.column))).collect_vec();
                let provider = Arc::new(CteWorkTable::new(table, Arc::new(Schema::new(fields))));
                let labels = items.iter().map(|item| item.label.clone()).collect_vec();
                let mut table = self.scan(name, provider);
                table.items.iter_mut().zip(labels).for_each(|(item, label)| item.label = label);
                table
            }
            Definition::Query { cte, is_recursive, frames } => {
                // Hide the queries and common table expressions that have come into scope since this one was defined.
                let (cte, is_recursive) = (Arc::clone(cte), *is_recursive);
                let later_frames = self.frames.split_off(*frames);
                let later_ctes = self.ctes.split_off(at);
                let table = if is_recursive { self.recursive(&cte) } else { self.query(&cte.query) };
                self.frames.extend(later_frames);
                self.ctes.extend(later_ctes);
                table?.aliased(&cte.alias)?
            }
        };
        table.items.iter_mut().for_each(|item| item.table = Some(name.clone()));
        Ok(Some(table))
    }
}
