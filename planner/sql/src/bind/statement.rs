//! Binds each kind of statement to the rows that it returns or writes.

use arrow::datatypes::{DataType, Field, FieldRef};
use backsight_functions::bind::{data_type, folded};
use backsight_functions::typing::null_of;
use backsight_functions::{dialect, json, result_types};
use backsight_runtime::{QueryError, Result, refuse};
use backsight_store::table::Mode;
use datafusion::logical_expr::{Expr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, DescribeAlias, SetExpr, Statement};
use datafusion::sql::sqlparser::tokenizer::Location;
use itertools::Itertools;

use super::scope::{Item, Table, parts, position, table_name};
use super::{Binder, aggregates};
use crate::algebra::{Name, Rel};
use crate::write::Write;

/// A bound statement.
pub(crate) struct Bound {
    pub rel: Rel,
    /// The columns of its result.
    pub columns: Vec<Name>,
    /// Those columns as the user sees them.
    pub fields: Vec<FieldRef>,
    pub write: Option<Write>,
    pub explain: Option<Explain>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Explain {
    Plan,
    Analyze { is_verbose: bool },
}

/// Whether an option in the parentheses after `EXPLAIN` is given and is on.
fn is_set(options: &[ast::UtilityOption], name: &str) -> Result<bool> {
    let Some(option) = options.iter().rfind(|option| folded(&option.name) == name) else { return Ok(false) };
    match option.arg.as_ref().map(|value| value.to_string().to_lowercase()).as_deref() {
        None | Some("true" | "on" | "1") => Ok(true),
        Some("false" | "off" | "0") => Ok(false),
        Some(other) => refuse!("EXPLAIN's option {name} is true or false, not {other}"),
    }
}

impl Binder<'_> {
    /// Binds a statement. A mistake in it is reported with its line and column.
    pub(crate) fn statement(&mut self, statement: &Statement) -> Result<Bound> {
        self.bound(statement).map_err(|error| {
            let start = self.failure.unwrap_or(Location::empty());
            error.at_position(start.line, start.column)
        })
    }

    fn bound(&mut self, statement: &Statement) -> Result<Bound> {
        let mut write = None;
        let mut explain = None;
        let table = match statement {
            Statement::Query(query) => self.query_or_select_into(query, &mut write)?,
            Statement::Explain { describe_alias, analyze, verbose, statement, options, .. } => {
                let Statement::Query(query) = &**statement else { refuse!("EXPLAIN takes a query") };
                let table = self.query(query).and_then(|table| self.with_json_as_text(table))?;
                if *describe_alias != DescribeAlias::Explain {
                    self.description(&table)
                } else {
                    let options = options.as_deref().unwrap_or_default();
                    let is_verbose = *verbose || is_set(options, "verbose")?;
                    let analyzes = *analyze || is_set(options, "analyze")?;
                    explain = Some(if analyzes { Explain::Analyze { is_verbose } } else { Explain::Plan });
                    table
                }
            }
            Statement::ExplainTable { describe_alias: DescribeAlias::Explain, .. } => refuse!("EXPLAIN takes a query"),
            Statement::ExplainTable { table_name: name, .. } => {
                let table = self.table(&table_name(name)?, None)?;
                self.description(&table)
            }
            Statement::ShowTables { .. } | Statement::ShowColumns { .. } => return self.show(statement),
            Statement::ShowFunctions { .. } => self.functions(),
            Statement::CreateTable(create) => {
                let mode = if create.or_replace { Mode::Replace } else { Mode::Create };
                write = Some(Write::new(&table_name(&create.name)?, mode, create.if_not_exists)?);
                self.create_table(create)?
            }
            Statement::Insert(insert) => {
                let ast::TableObject::TableName(name) = &insert.table else { refuse!("INSERT takes a table's name") };
                write = Some(Write::new(&table_name(name)?, Mode::Append, false)?);
                self.insert(name, insert)?
            }
            Statement::Drop { names, if_exists, .. } => {
                write = Some(Write::new(&table_name(&names[0])?, Mode::Drop, *if_exists)?);
                Table { rel: Rel::one_row(), items: Vec::new() }
            }
            other => return Err(dialect::unsupported(other.to_string().split(' ').next().unwrap_or_default())),
        };
        let table = self.with_json_as_text(table)?;
        Ok(Bound { fields: self.fields(&table), columns: table.columns(), rel: table.rel, write, explain })
    }

    fn fields(&self, table: &Table) -> Vec<FieldRef> {
        table
            .items
            .iter()
            .map(|item| self.builder.field(&item.column).as_ref().clone().with_name(&item.label).into())
            .collect()
    }

    fn query_or_select_into(&mut self, query: &ast::Query, write: &mut Option<Write>) -> Result<Table> {
        let into = query.body.as_select().and_then(|select| select.into.as_ref());
        let Some(into) = into else { return self.query(query) };
        *write = Some(Write::new(&table_name(&into.name)?, Mode::Create, false)?);
        let mut query = query.clone();
        if let SetExpr::Select(select) = &mut *query.body {
            select.into = None;
        }
        self.query(&query)
    }

    /// The JSON operator `->` returns an Arrow union. This converts each column of that type to JSON text. If the `->`
    /// expression that defines the column can be found, the text is exactly as stored.
    fn with_json_as_text(&mut self, mut table: Table) -> Result<Table> {
        for item in table.items.iter_mut().filter(|item| !item.is_merged) {
            if json::is_union(self.builder.field(&item.column).data_type()) {
                let value = table.rel.definition(&item.column).cloned().unwrap_or_else(|| ident(&item.column));
                item.column = self.builder.column_like(&item.label, &backsight_store::Column::Attrs.field());
                table.rel = table.rel.extend(vec![(item.column.clone(), json::spelled(value))]);
            }
        }
        Ok(table)
    }

    fn description(&mut self, table: &Table) -> Table {
        let schema = result_types::schema(&self.fields(table));
        let row = |field: &FieldRef| vec![lit(field.name()), lit(field.data_type().to_string()), lit("YES")];
        self.texts(&["column_name", "data_type", "is_nullable"], schema.fields().iter().map(row).collect())
    }

    fn functions(&mut self) -> Table {
        let [scalars, mut aggregates, windows] = self.context.names();
        aggregates.extend(aggregates::OWN.map(str::to_owned));
        let kinds = [(scalars, "scalar"), (aggregates, "aggregate"), (windows, "window")];
        let rows = kinds.into_iter().flat_map(|(names, kind)| names.into_iter().map(move |name| (name, kind)));
        self.texts(
            &["function_name", "kind"],
            rows.sorted().dedup().map(|(name, kind)| vec![lit(name), lit(kind)]).collect(),
        )
    }

    /// Builds a table of string constants, with a column for each of `labels`.
    fn texts(&mut self, labels: &[&str], rows: Vec<Vec<Expr>>) -> Table {
        let (rel, columns) = self.builder.values(vec![DataType::Utf8; labels.len()], rows);
        Table { rel, items: labels.iter().zip(columns).map(|(label, column)| Item::new(*label, column)).collect() }
    }

    /// `SHOW` is a query of `information_schema`.
    fn show(&mut self, statement: &Statement) -> Result<Bound> {
        let plain = |options: &ast::ShowStatementOptions| {
            options.starts_with.is_none() && options.limit.is_none() && options.filter_position.is_none()
        };
        let text = match statement {
            Statement::ShowTables { show_options, .. } if plain(show_options) && show_options.show_in.is_none() => {
                "SELECT * FROM information_schema.tables".to_owned()
            }
            Statement::ShowColumns { extended, full, show_options } if plain(show_options) => {
                let name = show_options.show_in.as_ref().and_then(|given| given.parent_name.as_ref());
                let name = name.ok_or_else(|| QueryError::Invalid("SHOW COLUMNS takes FROM and a table".into()))?;
                self.table(&table_name(name)?, None)?;
                let equal = |(column, part)| format!("{column} = {}", ast::Value::SingleQuotedString(folded(part)));
                let names = parts(name);
                let condition = ["table_name", "table_schema", "table_catalog"]
                    .into_iter()
                    .zip(names.iter().rev())
                    .map(equal)
                    .join(" AND ");
                let columns = if *extended || *full { "*" } else { "* EXCLUDE (ordinal_position)" };
                format!("SELECT {columns} FROM information_schema.columns WHERE {condition}")
            }
            _ => refuse!("SHOW takes no filter; select from information_schema.tables or .columns"),
        };
        self.bound(&dialect::statement(&text)?.0)
    }

    fn create_table(&mut self, create: &ast::CreateTable) -> Result<Table> {
        let is_nullable = |defined: &ast::ColumnOptionDef| {
            matches!(defined.option, ast::ColumnOption::Null | ast::ColumnOption::Comment(_))
        };
        let is_plain = create.columns.iter().flat_map(|column| &column.options).all(is_nullable);
        if create.temporary || !create.constraints.is_empty() || !is_plain {
            refuse!("a table is never temporary, and has no keys or defaults");
        }
        let rest = ast::CreateTable {
            query: None,
            columns: Vec::new(),
            or_replace: false,
            if_not_exists: false,
            ..create.clone()
        };
        if rest.to_string().trim_end_matches(" ()") != format!("CREATE TABLE {}", create.name) {
            refuse!("CREATE TABLE takes columns or a query, and no options");
        }
        let field = |column: &ast::ColumnDef| {
            Ok(Field::new(folded(&column.name), data_type(&column.data_type, &self.context)?, true))
        };
        let fields = create.columns.iter().map(field).collect::<Result<Vec<_>>>()?;
        if let Some(name) = fields.iter().map(Field::name).duplicates().next() {
            refuse!("two columns are called `{name}`");
        }
        let mut table = match &create.query {
            Some(query) if fields.is_empty() => return self.query(query),
            Some(query) => self.rows_for(query, &fields.iter().map(|field| field.data_type().clone()).collect_vec())?,
            None => {
                let (rel, columns) =
                    self.builder.values(fields.iter().map(|field| field.data_type().clone()).collect(), Vec::new());
                Table { rel, items: columns.into_iter().map(|column| Item::new("", column)).collect() }
            }
        };
        table.items.iter_mut().zip(&fields).for_each(|(item, field)| item.label.clone_from(field.name()));
        Ok(table)
    }

    /// The rows of a query, cast to the types of the columns that they go into.
    fn rows_for(&mut self, query: &ast::Query, types: &[DataType]) -> Result<Table> {
        let is_bare = query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none();
        let table = match &*query.body {
            SetExpr::Values(values) if is_bare => self.values(values, Some(types))?,
            _ => self.query(query).and_then(|table| self.with_json_as_text(table))?,
        };
        if table.items.len() != types.len() {
            refuse!("the query gives {} columns, and the table takes {}", table.items.len(), types.len());
        }
        let values = table
            .items
            .iter()
            .zip(types)
            .map(|(item, wanted)| self.typer().cast(ident(&item.column), wanted))
            .try_collect()?;
        let (rel, columns) = self.builder.columns_of(table.rel, values)?;
        Ok(Table { rel, items: columns.into_iter().map(|column| Item::new("", column)).collect() })
    }

    fn insert(&mut self, name: &ast::ObjectName, insert: &ast::Insert) -> Result<Table> {
        let rest =
            ast::Insert { source: None, columns: Vec::new(), into: true, has_table_keyword: false, ..insert.clone() };
        let Some(query) =
            insert.source.as_ref().filter(|_| rest.to_string() == format!("INSERT INTO {name} DEFAULT VALUES"))
        else {
            refuse!("INSERT takes a table, its columns, and VALUES or a query; it has no other clause");
        };
        // The target table is looked up only for its columns, so do not record it as read.
        let read = self.relations.read.len();
        let mut items = self.table(&table_name(name)?, None)?.items;
        self.relations.read.truncate(read);
        let mut targets = Vec::new();
        for column in &insert.columns {
            let [column] = &parts(column)[..] else { refuse!("INSERT takes the names of columns, with no table") };
            targets.push(self.at(&ast::Expr::Identifier(column.clone()), |_| position(&items, None, column))?);
        }
        if let Some(twice) = targets.iter().duplicates().next() {
            refuse!("INSERT names `{}` twice", items[*twice].label);
        }
        let targets = if targets.is_empty() { (0..items.len()).collect() } else { targets };
        let types = items.iter().map(|item| self.builder.field(&item.column).data_type().clone()).collect_vec();
        let rows = self.rows_for(query, &targets.iter().map(|at| types[*at].clone()).collect_vec())?;
        let value = |at: usize| match targets.iter().position(|target| *target == at) {
            Some(given) => Ok(ident(&rows.items[given].column)),
            None => null_of(&types[at]),
        };
        let (rel, columns) = self.builder.columns_of(rows.rel.clone(), (0..items.len()).map(value).try_collect()?)?;
        items.iter_mut().zip(columns).for_each(|(item, column)| item.column = column);
        Ok(Table { rel, items })
    }
}
