//! Names the columns that a query leaves unnamed, by their own text.
//!
//! DataFusion's own names will not do. They show its internals, and it refuses a query in which two come out alike.
//! They may also change with its version, and receipts depend on column names.

use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Query, Select, SelectItem, SetExpr, Statement, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

pub(super) fn name_columns(statement: &mut Statement) {
    let ControlFlow::Continue(()) = statement.visit(&mut Namer);
}

struct Namer;

impl VisitorMut for Namer {
    type Break = Infallible;

    /// Outer queries are named first, so that their names quote subqueries as the user wrote them.
    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        selects(query).into_iter().for_each(|select| name_items(&mut select.projection));
        ControlFlow::Continue(())
    }
}

/// The one `SELECT` of a query, or each of a union. Those of its subqueries are not among them.
pub(super) fn selects(query: &mut Query) -> Vec<&mut Select> {
    let mut pending = vec![query.body.as_mut()];
    let mut found = Vec::new();
    while let Some(body) = pending.pop() {
        match body {
            SetExpr::Select(select) => found.push(select.as_mut()),
            SetExpr::SetOperation { left, right, .. } => pending.extend([left.as_mut(), right.as_mut()]),
            _ => {}
        }
    }
    found
}

fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// If an expression is a bare column: its table, if given, and its name.
fn column(expr: &Expr) -> Option<(Option<String>, String)> {
    match expr {
        Expr::Identifier(name) => Some((None, folded(name))),
        Expr::CompoundIdentifier(names) => Some((names.iter().nth_back(1).map(folded), folded(names.last()?))),
        _ => None,
    }
}

fn name_items(items: &mut [SelectItem]) {
    let is_all = |item: &SelectItem| {
        matches!(item, SelectItem::Wildcard(WildcardAdditionalOptions { opt_exclude: None, opt_except: None, .. }))
    };
    let has_all = items.iter().any(is_all);
    // The names used so far, alone and with their tables. Columns of different tables may share a name.
    let mut names = HashSet::new();
    let mut qualified = HashSet::new();
    for item in items {
        let (expr, (table, name), is_named) = match &*item {
            SelectItem::ExprWithAlias { expr, alias } => (expr, (None, folded(alias)), true),
            // A struct is unnested into several columns.
            SelectItem::UnnamedExpr(Expr::Function(call)) if call.name.to_string().eq_ignore_ascii_case("unnest") => {
                continue;
            }
            SelectItem::UnnamedExpr(expr) => match column(expr) {
                Some(column) => (expr, column, true),
                None => (expr, (None, expr.to_string()), false),
            },
            _ => continue,
        };
        let clashes = match &table {
            Some(_) => [table.clone(), None].into_iter().any(|table| qualified.contains(&(table, name.clone()))),
            None => names.contains(&name),
        };
        let is_taken = clashes || (has_all && is_named && matches!(item, SelectItem::UnnamedExpr(_)));
        let mut spellings =
            (usize::from(is_taken)..).map(|at| if at == 0 { name.clone() } else { format!("{name}_{at}") });
        let name = spellings.find(|name| !is_taken || !names.contains(name)).unwrap_or_default();
        if is_taken || !is_named {
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', &name) };
        }
        qualified.insert((table.filter(|_| !is_taken), name.clone()));
        names.insert(name);
    }
}
