//! Binds one `SELECT`, and puts its clauses in the order in which they apply.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use backsight_functions::bind::{folded, function_name};
use backsight_runtime::{Result, refuse};
use datafusion::common::TableReference;
use datafusion::logical_expr::{Expr, SortExpr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{
    self, Distinct, ExcludeSelectItem, OrderByKind, SelectItem, SelectItemQualifiedWildcardKind,
    WildcardAdditionalOptions,
};
use itertools::Itertools;

use super::Binder;
use super::grouping::Grouping;
use super::scope::{Clause, Frame, Item, Matching, Table, free_label, parts, position, table_name};
use crate::algebra::Rel;

/// One value of a select list.
#[derive(Clone, Debug)]
pub(super) struct Output {
    /// If the output is just a column, the table that it comes from. An outer query can still write `table.column`,
    /// provided that this subquery has no alias.
    table: Option<TableReference>,
    label: String,
    pub value: Expr,
}

impl From<&Item> for Output {
    fn from(item: &Item) -> Self {
        Self { table: item.table.clone(), label: item.label.clone(), value: ident(&item.column) }
    }
}

/// If `expr` is a number, as in `GROUP BY 1` or `ORDER BY 2`, returns the select list's expression at that position.
pub(super) fn by_position(expr: &ast::Expr, outputs: &[Output]) -> Result<Option<Expr>> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) = expr else {
        return Ok(None);
    };
    match digits.parse::<usize>().ok().and_then(|position| outputs.get(position.checked_sub(1)?)) {
        Some(output) => Ok(Some(output.value.clone())),
        None => refuse!("there is no column {digits}; they are numbered from 1 to {}", outputs.len()),
    }
}

fn check_clauses(select: &ast::Select) -> Result<()> {
    let clauses = [
        ("INTO", select.into.is_some()),
        ("EXCLUDE after the select list", select.exclude.is_some()),
        ("LATERAL VIEW", !select.lateral_views.is_empty()),
        ("PREWHERE", select.prewhere.is_some()),
        ("CONNECT BY", !select.connect_by.is_empty()),
        ("CLUSTER BY", !select.cluster_by.is_empty()),
        ("SORT BY", !select.sort_by.is_empty()),
    ];
    clauses
        .into_iter()
        .find(|(_, is_given)| *is_given)
        .map_or(Ok(()), |(clause, _)| refuse!("{clause} is not supported"))
}

/// Adds a numeric suffix to each repeated label. Columns of different tables may have the same label.
fn number_repeats(outputs: &mut [Output], is_starred: &[bool]) {
    let mut taken = HashMap::<String, Vec<Option<TableReference>>>::new();
    // Visit the columns of a `*` first, so that they keep their names wherever the `*` appears.
    for at in (0..outputs.len()).sorted_by_key(|at| !is_starred[*at]) {
        let Output { table, label, .. } = &mut outputs[at];
        let clashes = |other: &Option<TableReference>| other.is_none() || table.is_none() || other == table;
        if taken.get(label).is_some_and(|tables| tables.iter().any(clashes)) {
            *label = free_label(label, |label| taken.contains_key(label));
            *table = None;
        }
        taken.entry(label.clone()).or_default().push(table.clone());
    }
}

impl Binder<'_> {
    pub(super) fn select(&mut self, select: &ast::Select, order_by: Option<&ast::OrderBy>) -> Result<Table> {
        self.at(select, |_| check_clauses(select))?;
        let from = self.from(&select.from)?;
        let alias = |item: &SelectItem| match item {
            SelectItem::ExprWithAlias { expr, alias } => Some((folded(alias), Some(expr.clone()))),
            SelectItem::UnnamedExpr(ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)) => None,
            SelectItem::UnnamedExpr(expr) => Some((expr.to_string(), Some(expr.clone()))),
            _ => None,
        };
        let frame = Frame {
            aliases: select.projection.iter().filter_map(alias).collect(),
            named_windows: select.named_window.clone(),
            clause: Clause::Select,
            ..Frame::of(from.items)
        };
        self.within(frame, |binder| binder.at(select, |binder| binder.clauses(from.rel, select, order_by)))
    }

    fn clauses(&mut self, rel: Rel, select: &ast::Select, order_by: Option<&ast::OrderBy>) -> Result<Table> {
        let mut condition = |clause, written: &Option<ast::Expr>| {
            self.in_clause(clause, |binder| written.iter().map(|written| binder.condition(written)).try_collect())
        };
        let selection = condition(Clause::Where, &select.selection)?;
        let mut rel = self.filter(rel, selection)?;
        let mut outputs = self.outputs(&select.projection)?;
        let grouping = self.in_clause(Clause::GroupBy, |binder| binder.group_by(&select.group_by, &outputs))?;
        let frame = self.frame();
        if grouping.is_some() || select.having.is_some() || !frame.placeholders.aggregates.is_empty() {
            let keys = grouping.iter().flat_map(|grouping| &grouping.keys).filter_map(Expr::try_as_col);
            frame.grouped_columns = Some(keys.map(|column| column.name.clone()).collect());
        }
        let having =
            select.having.iter().map(|written| self.in_clause(Clause::Having, |binder| binder.condition(written)));
        let having: Vec<_> = having.try_collect()?;
        let qualify = select.qualify.iter().map(|written| self.condition(written)).try_collect()?;
        let mut order = self.order_by(order_by, &outputs)?;
        let mut distinct_on = match &select.distinct {
            Some(Distinct::On(keys)) => keys.iter().map(|key| self.key(key, &outputs)).try_collect()?,
            _ => Vec::new(),
        };

        let placeholders = &self.frame().placeholders;
        let has_groups =
            !placeholders.aggregates.is_empty() || !placeholders.groupings.is_empty() || !having.is_empty();
        if let Some(grouping) = grouping.or_else(|| has_groups.then(|| Grouping::by(Vec::new()))) {
            rel = self.group(rel, &grouping, &outputs)?;
        }
        rel = self.filter(rel, having)?;
        rel = self.compute_windows(rel)?;
        rel = self.filter(rel, qualify)?;
        if select.distinct == Some(Distinct::Distinct) {
            rel = self.distinct(rel, &mut outputs, &mut order)?;
        } else {
            let keys = order.iter_mut().map(|key| &mut key.expr).chain(&mut distinct_on);
            rel = self.provide(rel, outputs.iter_mut().map(|output| &mut output.value).chain(keys).collect())?;
        }
        self.finish(rel, outputs, order, distinct_on)
    }

    /// Applies `SELECT DISTINCT`. Afterwards, `ORDER BY` can use only the outputs.
    fn distinct(&mut self, rel: Rel, outputs: &mut [Output], order: &mut [SortExpr]) -> Result<Rel> {
        let written = outputs.iter().map(|output| output.value.clone()).collect_vec();
        let mut values = written.clone();
        let rel = self.provide(rel, values.iter_mut().collect())?;
        let (rel, columns) = self.builder.group(rel, values, Vec::new())?;
        outputs.iter_mut().zip(&columns).for_each(|(output, column)| output.value = ident(column));
        let placeholders = &mut self.frame().placeholders;
        placeholders.is_distinct = true;
        placeholders.keys = written.into_iter().zip(columns.iter().map(ident)).collect();
        placeholders.keys.retain(|(value, _)| value.as_literal().is_none());
        self.provide(rel, order.iter_mut().map(|key| &mut key.expr).collect())
    }

    /// Computes the outputs, and applies `DISTINCT ON` and `ORDER BY`.
    fn finish(
        &mut self,
        rel: Rel,
        outputs: Vec<Output>,
        order: Vec<SortExpr>,
        distinct_on: Vec<Expr>,
    ) -> Result<Table> {
        let (rel, columns) =
            self.builder.columns_of(rel, outputs.iter().map(|output| output.value.clone()).collect())?;
        let computed = |key: SortExpr| {
            let at = outputs.iter().position(|output| output.value == key.expr);
            at.map_or(key.clone(), |at| key.with_expr(ident(&columns[at])))
        };
        let given = order.len();
        let keys =
            order.into_iter().chain(distinct_on.into_iter().map(|key| key.sort(true, true))).map(computed).collect();
        let (mut rel, keys) = self.builder.sort_keys(rel, keys)?;
        if keys.len() > given {
            let partition = keys[given..].iter().filter_map(|key| Some(key.expr.try_as_col()?.name.clone())).collect();
            let (numbered, number) = self.builder.numbered(rel, partition, keys[..given].to_vec());
            rel = numbered.filter(vec![number.eq(lit(1_u64))]);
        }
        let item = |(output, column): (Output, _)| Item { table: output.table, ..Item::new(output.label, column) };
        Ok(Table { rel: rel.sort(keys), items: outputs.into_iter().zip(columns).map(item).collect() })
    }

    /// Applies an `ORDER BY` to a set operation or to `VALUES`.
    pub(super) fn sorted(&mut self, table: Table, order_by: Option<&ast::OrderBy>) -> Result<Table> {
        let outputs = table.items.iter().map(Output::from).collect_vec();
        self.within(Frame::of(table.items), |binder| {
            let mut order = binder.order_by(order_by, &outputs)?;
            let rel = binder.provide(table.rel, order.iter_mut().map(|key| &mut key.expr).collect())?;
            binder.finish(rel, outputs, order, Vec::new())
        })
    }

    fn order_by(&mut self, order_by: Option<&ast::OrderBy>, outputs: &[Output]) -> Result<Vec<SortExpr>> {
        match order_by {
            None => Ok(Vec::new()),
            Some(ast::OrderBy { interpolate: Some(_), .. }) => refuse!("INTERPOLATE is not supported"),
            Some(ast::OrderBy { kind: OrderByKind::All(options), .. }) => {
                let key =
                    ast::OrderByExpr { expr: ast::Expr::value(ast::Value::Null), options: *options, with_fill: None };
                outputs.iter().map(|output| self.sort_key(&key, output.value.clone())).collect()
            }
            Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. }) => keys
                .iter()
                .map(|key| self.key(&key.expr, outputs).and_then(|value| self.sort_key(key, value)))
                .collect(),
        }
    }

    /// Binds a key of `ORDER BY` or `DISTINCT ON`. A number or a bare name is looked up among the outputs first.
    fn key(&mut self, written: &ast::Expr, outputs: &[Output]) -> Result<Expr> {
        self.at(written, |binder| {
            let ast::Expr::Identifier(name) = written else {
                return by_position(written, outputs)?.map_or_else(|| binder.expr(written), Ok);
            };
            for matching in Matching::IN_TURN {
                let named = outputs.iter().filter(|output| matching.is_match(name, &output.label));
                match named.map(|output| &output.value).all_equal_value() {
                    Ok(value) => return Ok(value.clone()),
                    Err(Some(_)) => refuse!("`{name}` is ambiguous: several columns of the result have that name"),
                    Err(None) if matching.find(&binder.frame().items, None, name)?.is_some() => break,
                    Err(None) => {}
                }
            }
            binder.expr(written)
        })
    }

    /// Binds the select list. An expression without an alias is named by its SQL text. Keep these names stable, because
    /// receipts (saved records for verifying a result, see `docs/formats.md`) depend on them.
    fn outputs(&mut self, items: &[SelectItem]) -> Result<Vec<Output>> {
        let mut outputs = Vec::new();
        let mut is_starred = Vec::new();
        let mut aliases = 0..;
        for item in items {
            let own = self.at(item, |binder| match item {
                SelectItem::Wildcard(options) => binder.star(None, options),
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options) => {
                    binder.star(Some(&table_name(table)?), options)
                }
                SelectItem::UnnamedExpr(expr @ ast::Expr::Identifier(name)) => {
                    binder.named_column(expr, std::slice::from_ref(name))
                }
                SelectItem::UnnamedExpr(expr @ ast::Expr::CompoundIdentifier(names)) => {
                    binder.named_column(expr, names)
                }
                SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => {
                    binder.aliased_value(expr, aliases.next().unwrap_or_default())
                }
                other => refuse!("`{other}` is not supported"),
            })?;
            let is_star = matches!(item, SelectItem::Wildcard(_));
            is_starred.extend(own.iter().map(|_| is_star));
            outputs.extend(own);
        }
        number_repeats(&mut outputs, &is_starred);
        Ok(outputs)
    }

    fn named_column(&mut self, expr: &ast::Expr, names: &[ast::Ident]) -> Result<Vec<Output>> {
        let value = self.expr(expr)?;
        let label = names.last().map(folded).unwrap_or_default();
        let item = self.item(names).filter(|item| ident(&item.column) == value);
        Ok(vec![item.map_or(Output { table: None, label, value }, Output::from)])
    }

    /// Binds one expression of the select list, whose alias is at index `at` of `Frame::aliases`. The alias is out of
    /// scope within its own expression. Unnesting a struct gives an output for each of its fields.
    fn aliased_value(&mut self, expr: &ast::Expr, at: usize) -> Result<Vec<Output>> {
        let text = self.frame().aliases[at].1.take();
        let label = self.frame().aliases[at].0.clone();
        let unnested = match expr {
            ast::Expr::Function(call) if function_name(call) == "unnest" => self.parts(call)?.arguments.pop(),
            _ => None,
        };
        let outputs =
            match unnested.map(|value| self.typer().type_of(&value).map(|given| (value, given))).transpose()? {
                Some((value, DataType::Struct(fields))) => {
                    let field = |name: &String| self.typer().call_by_name("get_field", vec![value.clone(), lit(name)]);
                    let output = |name: &String| Ok(Output { table: None, label: name.clone(), value: field(name)? });
                    fields.iter().map(|field| output(field.name())).collect::<Result<_>>()?
                }
                _ => vec![Output { table: None, label, value: self.expr(expr)? }],
            };
        self.frame().aliases[at].1 = text;
        Ok(outputs)
    }

    /// `*` or `table.*`, with its `EXCLUDE` and `REPLACE`.
    fn star(&mut self, table: Option<&TableReference>, options: &WildcardAdditionalOptions) -> Result<Vec<Output>> {
        if options.opt_rename.is_some() || options.opt_ilike.is_some() || options.opt_alias.is_some() {
            refuse!("* takes EXCLUDE and REPLACE, and nothing else");
        }
        let mut items = self.frame().items.iter().filter(|item| item.is_of(table)).cloned().collect_vec();
        items.iter_mut().for_each(|item| item.is_merged = false);
        match table {
            Some(table) if items.is_empty() => refuse!("FROM has no table `{table}`"),
            None if items.is_empty() => refuse!("SELECT * needs a FROM"),
            _ => {}
        }
        let excluded = match &options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => vec![parts(name)],
            Some(ExcludeSelectItem::Multiple(names)) => names.iter().map(parts).collect(),
            None => Vec::new(),
        };
        let excepted = options
            .opt_except
            .iter()
            .flat_map(|names| [&names.first_element].into_iter().chain(&names.additional_elements));
        for names in excluded.into_iter().chain(excepted.map(|name| vec![name.clone()])) {
            let Some((name, table)) = names.split_last() else { continue };
            let table = super::scope::table_reference(table);
            // Exclude every column that has this name, whichever table it is from.
            let is_named =
                |matching: Matching, item: &Item| item.is_of(table.as_ref()) && matching.is_match(name, &item.label);
            match Matching::IN_TURN.into_iter().find(|matching| items.iter().any(|item| is_named(*matching, item))) {
                Some(matching) => items.retain(|item| !is_named(matching, item)),
                None => refuse!("there is no column `{name}` to exclude"),
            }
        }
        let mut outputs = items.iter().map(Output::from).collect_vec();
        for replaced in options.opt_replace.iter().flat_map(|replace| &replace.items) {
            let at = position(&items, None, &replaced.column_name)?;
            outputs[at] = Output { table: None, label: items[at].label.clone(), value: self.expr(&replaced.expr)? };
        }
        if outputs.is_empty() { refuse!("every column is excluded") } else { Ok(outputs) }
    }
}
