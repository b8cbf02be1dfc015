//! What names mean in each part of a statement.

use std::collections::{HashMap, HashSet};

use backsight_functions::bind::folded;
use backsight_runtime::{QueryError, Result, refuse};
use datafusion::common::TableReference;
use datafusion::logical_expr::{Expr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, Ident};
use datafusion::sql::sqlparser::tokenizer::Location;
use itertools::Itertools;

use super::Binder;
use super::placeholders::Placeholders;
use crate::algebra::{Name, Rel};

/// A column as the user sees it.
#[derive(Clone, Debug)]
pub(super) struct Item {
    pub table: Option<TableReference>,
    pub label: String,
    pub column: Name,
    /// Whether `USING` has merged this column with another. If so, only a name qualified by its table finds it.
    pub is_merged: bool,
}

impl Item {
    pub(super) fn new(label: impl Into<String>, column: Name) -> Self {
        Self { table: None, label: label.into(), column, is_merged: false }
    }

    pub(super) fn is_of(&self, table: Option<&TableReference>) -> bool {
        table.map_or(!self.is_merged, |table| self.table.as_ref().is_some_and(|own| own.resolved_eq(table)))
    }
}

/// A relation, with the columns that a query can refer to by name.
#[derive(Clone, Debug)]
pub(super) struct Table {
    pub rel: Rel,
    pub items: Vec<Item>,
}

impl Table {
    pub(super) fn columns(&self) -> Vec<Name> {
        self.items.iter().map(|item| item.column.clone()).collect()
    }

    /// Applies `AS name (columns)`. A repeated column name gets a numeric suffix.
    pub(super) fn aliased(mut self, alias: &ast::TableAlias) -> Result<Self> {
        self.items.retain(|item| !item.is_merged);
        if alias.columns.len() > self.items.len() {
            refuse!("`{}` has {} columns, and {} names were given", alias.name, self.items.len(), alias.columns.len());
        }
        let mut taken = HashSet::new();
        for (at, item) in self.items.iter_mut().enumerate() {
            let label = alias.columns.get(at).map_or_else(|| item.label.clone(), |column| folded(&column.name));
            item.label = free_label(&label, |label| taken.contains(label));
            item.table = Some(TableReference::bare(folded(&alias.name)));
            taken.insert(item.label.clone());
        }
        Ok(self)
    }
}

/// The label itself, or else the first of `label_1`, `label_2` and so on that is not taken.
pub(super) fn free_label(label: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut spellings = [label.to_owned()].into_iter().chain((1..).map(|number| format!("{label}_{number}")));
    spellings.find(|spelling| !is_taken(spelling)).unwrap_or_default()
}

/// How a name in the query is matched with a column's name. `Exact` is tried in every scope before `AnyCase` is tried
/// in any, so the fallback never changes the meaning of a statement that is valid without it.
#[derive(Clone, Copy)]
pub(super) enum Matching {
    Exact,
    /// An unquoted name matches a column's name in any letter case. Imported files often have such mixed-case names.
    AnyCase,
}

impl Matching {
    pub(super) const IN_TURN: [Self; 2] = [Self::Exact, Self::AnyCase];

    pub(super) fn is_match(self, name: &Ident, label: &str) -> bool {
        match (self, name.quote_style) {
            (_, Some(_)) => name.value == label,
            (Self::Exact, None) => name.value.bytes().map(|byte| byte.to_ascii_lowercase()).eq(label.bytes()),
            (Self::AnyCase, None) => name.value.to_lowercase() == label.to_lowercase(),
        }
    }

    /// Returns the index of the column in `items` that `name` refers to, or `None` if there is none. Fails if the name
    /// is ambiguous. If `table` is given, only that table's columns are searched.
    pub(super) fn find(self, items: &[Item], table: Option<&TableReference>, name: &Ident) -> Result<Option<usize>> {
        let found = items.iter().positions(|item| item.is_of(table) && self.is_match(name, &item.label));
        found.unique_by(|at| &items[*at].column).at_most_one().map_err(|found| {
            let choices = found.map(|at| qualified(&items[at])).join(" or ");
            QueryError::Invalid(format!("`{name}` is ambiguous: it may be {choices}"))
        })
    }
}

pub(super) fn qualified(item: &Item) -> String {
    item.table.as_ref().map_or_else(|| item.label.clone(), |table| format!("{table}.{}", item.label))
}

/// Returns the index of the column in `items` that `name` refers to, trying an exact match before ignoring letter case.
/// Fails if the name is unknown or ambiguous.
pub(super) fn position(items: &[Item], table: Option<&TableReference>, name: &Ident) -> Result<usize> {
    for matching in Matching::IN_TURN {
        if let Some(at) = matching.find(items, table, name)? {
            return Ok(at);
        }
    }
    Err(unknown(std::slice::from_ref(name), items))
}

fn unknown(names: &[Ident], items: &[Item]) -> QueryError {
    let name = names.iter().map(folded).join(".");
    let known = items.iter().filter(|item| !item.is_merged).map(qualified).join(", ");
    let advice =
        if known.is_empty() { "there are no columns here".into() } else { format!("the columns are {known:.2000}") };
    QueryError::Invalid(format!("No field named {name}; {advice}"))
}

/// A table's name of one to three parts.
pub(super) fn table_reference(names: &[Ident]) -> Option<TableReference> {
    match &names.iter().map(folded).collect_vec()[..] {
        [table] => Some(TableReference::bare(&**table)),
        [schema, table] => Some(TableReference::partial(&**schema, &**table)),
        [catalog, schema, table] => Some(TableReference::full(&**catalog, &**schema, &**table)),
        _ => None,
    }
}

pub(super) fn parts(name: &ast::ObjectName) -> Vec<Ident> {
    name.0.iter().filter_map(|part| part.as_ident().cloned()).collect()
}

pub(super) fn table_name(name: &ast::ObjectName) -> Result<TableReference> {
    table_reference(&parts(name)).ok_or_else(|| QueryError::Invalid(format!("`{name}` is no name of a table")))
}

/// The part of a `SELECT` that an expression appears in, which decides what the expression may contain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Clause {
    #[default]
    From,
    Where,
    GroupBy,
    /// Within an aggregate.
    Aggregate,
    Having,
    /// Within a window function.
    Window,
    /// The select list, `QUALIFY`, `DISTINCT ON` or `ORDER BY`.
    Select,
}

impl Clause {
    pub(super) fn allows_aggregates(self) -> bool {
        matches!(self, Self::Having | Self::Window | Self::Select)
    }

    /// The words that end an error message such as "an aggregate cannot stand …".
    pub(super) fn place(self) -> &'static str {
        match self {
            Self::From | Self::Select => "here",
            Self::Where => "in WHERE; use HAVING or QUALIFY",
            Self::GroupBy => "in GROUP BY",
            Self::Aggregate => "in an aggregate",
            Self::Having => "in HAVING; use QUALIFY",
            Self::Window => "in a window function",
        }
    }
}

/// What is known of one `SELECT` while it is being bound.
#[derive(Debug, Default)]
pub(super) struct Frame {
    /// The columns of this `SELECT`'s `FROM` clause.
    pub items: Vec<Item>,
    /// The aliases of its select list, with their expressions. An expression is `None` while it is being bound, so that
    /// it cannot refer to itself.
    pub aliases: Vec<(String, Option<ast::Expr>)>,
    pub named_windows: Vec<ast::NamedWindowDefinition>,
    pub clause: Clause,
    /// The columns that the grouping keys use. `None` until the query is known to group its rows.
    pub grouped_columns: Option<HashSet<Name>>,
    /// Where each column is first used after grouping. This locates the error if the column is not a grouping key.
    pub mentions: HashMap<Name, Location>,
    pub placeholders: Placeholders,
}

impl Frame {
    pub(super) fn of(items: Vec<Item>) -> Self {
        Self { items, ..Self::default() }
    }

    /// Resolves the start of a dotted name to a column. Also returns the rest of the name, which selects fields of a
    /// struct.
    fn find<'n>(&self, names: &'n [Ident], matching: Matching) -> Result<Option<(&Item, &'n [Ident])>> {
        for at in (0..names.len().min(4)).rev() {
            if let Some(found) = matching.find(&self.items, table_reference(&names[..at]).as_ref(), &names[at])? {
                return Ok(Some((&self.items[found], &names[at + 1..])));
            }
        }
        Ok(None)
    }

    fn alias(&self, names: &[Ident], matching: Matching) -> Option<usize> {
        let [name] = names else { return None };
        self.aliases.iter().position(|(label, value)| value.is_some() && matching.is_match(name, label))
    }
}

impl Binder<'_> {
    /// Finds the column that a dotted name refers to, searching from the innermost query outwards. Returns `None` if
    /// there is none, or if the name refers to a field of a struct.
    pub(super) fn item(&self, names: &[Ident]) -> Option<&Item> {
        let frames = Matching::IN_TURN.into_iter().cartesian_product(self.frames.iter().rev());
        let (item, fields) = frames.into_iter().find_map(|(matching, frame)| frame.find(names, matching).ok()?)?;
        fields.is_empty().then_some(item)
    }

    /// Resolves a name to an expression. A column of `FROM` takes precedence over an alias, unless grouping has made
    /// that column unavailable.
    pub(super) fn resolve(&mut self, names: &[Ident]) -> Result<Expr> {
        let innermost = self.frames.len() - 1;
        for matching in Matching::IN_TURN {
            let own = &self.frames[innermost];
            let alias = own.alias(names, matching);
            let grouped = own.grouped_columns.as_ref().filter(|_| own.clause.allows_aggregates());
            let takes_alias = match own.find(names, matching) {
                Ok(Some((item, _))) => grouped.is_some_and(|grouped| !grouped.contains(&item.column)),
                _ => !matches!(own.clause, Clause::Where | Clause::Select) || own.grouped_columns.is_some(),
            };
            if let Some(alias) = alias.filter(|_| takes_alias) {
                return self.alias(alias);
            }
            for frame in self.frames.iter_mut().rev() {
                if let Some((item, fields)) = frame.find(names, matching)? {
                    let column = item.column.clone();
                    if frame.clause.allows_aggregates() {
                        frame.mentions.entry(column.clone()).or_insert(names[0].span.start);
                    }
                    let field = |value, field| self.typer().call_by_name("get_field", vec![value, lit(folded(field))]);
                    return fields.iter().try_fold(ident(column), field);
                }
            }
            if let Some(alias) = alias {
                return self.alias(alias);
            }
        }
        let nearest = self.frames.iter().rfind(|frame| !frame.items.is_empty());
        Err(unknown(names, nearest.map_or(&[], |frame| &frame.items)))
    }

    /// Binds the expression of the select list's alias at index `at`, as if it were written in the clause that uses the
    /// alias.
    fn alias(&mut self, at: usize) -> Result<Expr> {
        self.expand()?;
        let text = self.frame().aliases[at].1.take();
        let grouped = self.frame().grouped_columns.take();
        let value = text.as_ref().map_or_else(|| refuse!("an alias is defined by itself"), |text| self.expr(text));
        self.frame().aliases[at].1 = text;
        self.frame().grouped_columns = grouped;
        value
    }
}
