//! `GROUP BY`, with `ROLLUP`, `CUBE` and `GROUPING SETS`.
//!
//! Several grouping sets are computed with one plain `GROUP BY`. Each input row is repeated for each set, with the
//! set's number and with nulls for the keys that the set lacks.

use arrow::datatypes::DataType;
use backsight_functions::Typer;
use backsight_runtime::{Result, refuse};
use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, SortExpr, lit};
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, GroupByExpr};
use itertools::Itertools;

use super::Binder;
use super::select::{Output, by_position};
use crate::algebra::{Call, Name, Rel, used_by};

const MAX_SETS: usize = 4096;

/// The keys of a `GROUP BY`.
pub(super) struct Grouping {
    pub keys: Vec<Expr>,
    /// `sets[s][k]` is true if grouping set `s` leaves out `keys[k]`. Sorting the inner lists gives the sets their
    /// natural order.
    sets: Vec<Vec<bool>>,
}

impl Grouping {
    /// Builds a plain `GROUP BY`: a single grouping set that has all the keys.
    pub(super) fn by(keys: Vec<Expr>) -> Self {
        let keys = keys.into_iter().unique().collect_vec();
        Self { sets: vec![vec![false; keys.len()]], keys }
    }
}

impl Binder<'_> {
    /// Binds the `GROUP BY` clause, or returns `None` if there is none. `outputs` is the select list, which
    /// `GROUP BY 1` and `GROUP BY ALL` refer to.
    pub(super) fn group_by(&mut self, written: &GroupByExpr, outputs: &[Output]) -> Result<Option<Grouping>> {
        let elements = match written {
            GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers) if !modifiers.is_empty() => {
                refuse!("`{}` is not supported; write ROLLUP (…) or CUBE (…)", modifiers[0])
            }
            GroupByExpr::All(_) => {
                let placeholders = &self.frame().placeholders;
                let is_key =
                    |value: &&Expr| !placeholders.needs_groups(value) && !placeholders.sources(value).is_empty();
                let keys = outputs.iter().map(|output| &output.value).filter(is_key).cloned().collect_vec();
                let keys = if keys.is_empty() && placeholders.aggregates.is_empty() { vec![lit(true)] } else { keys };
                return Ok(Some(Grouping::by(keys)));
            }
            GroupByExpr::Expressions(elements, _) if elements.is_empty() => return Ok(None),
            GroupByExpr::Expressions(elements, _) => elements,
        };
        let mut keys = Vec::new();
        let mut sets = vec![Vec::new()];
        for element in elements {
            let own = self.sets_of(element, outputs, &mut keys)?;
            if sets.len() * own.len() > MAX_SETS {
                refuse!("a GROUP BY may have at most {MAX_SETS} sets");
            }
            sets = sets.iter().cartesian_product(&own).map(|(earlier, own)| [&earlier[..], own].concat()).collect();
        }
        let lacks = |set: &Vec<usize>| (0..keys.len()).map(|key| !set.contains(&key)).collect();
        Ok(Some(Grouping { sets: sets.iter().map(lacks).sorted().collect(), keys }))
    }

    /// Expands one element of a `GROUP BY`, such as `ROLLUP (a, b)`, into its grouping sets. Each set is a list of
    /// indices into `keys`, to which any new key is appended.
    fn sets_of(&mut self, element: &ast::Expr, outputs: &[Output], keys: &mut Vec<Expr>) -> Result<Vec<Vec<usize>>> {
        let mut positions = |written: &[ast::Expr]| -> Result<Vec<usize>> {
            let mut position = |written: &ast::Expr| {
                let key = match self.at(written, |_| by_position(written, outputs))? {
                    Some(key) if self.frame().placeholders.needs_groups(&key) => {
                        refuse!("GROUP BY {written} names an aggregate or a window function")
                    }
                    Some(key) => key,
                    None => self.expr(written)?,
                };
                keys.extend(Some(key.clone()).filter(|key| !keys.contains(key)));
                Ok(keys.iter().position(|known| *known == key).unwrap_or_default())
            };
            written.iter().map(&mut position).collect()
        };
        let lists = match element {
            ast::Expr::GroupingSets(lists) | ast::Expr::Rollup(lists) | ast::Expr::Cube(lists) => lists,
            ast::Expr::Tuple(list) => return Ok(vec![positions(list)?]),
            single => return Ok(vec![positions(std::slice::from_ref(single))?]),
        };
        let lists: Vec<_> = lists.iter().map(|list| positions(list)).try_collect()?;
        Ok(match element {
            ast::Expr::Rollup(_) => (0..=lists.len()).map(|length| lists[..length].concat()).collect(),
            ast::Expr::Cube(_) => lists.into_iter().powerset().take(MAX_SETS + 1).map(|lists| lists.concat()).collect(),
            _ => lists,
        })
    }

    /// Groups the rows, and computes the aggregates of the current `SELECT`. Also records the column that holds each
    /// grouping key, so that later expressions read the key from that column.
    pub(super) fn group(&mut self, rel: Rel, grouping: &Grouping, outputs: &[Output]) -> Result<Rel> {
        let mut values = grouping.keys.clone();
        let mut calls = self.frame().placeholders.aggregates.clone();
        let exprs = values.iter_mut().chain(calls.iter_mut().flat_map(|(_, call)| call.exprs())).collect();
        let rel = self.provide(rel, exprs)?;
        let mut added = Vec::new();
        for column in self.dependent_columns(&rel, grouping, outputs) {
            let carried = self.builder.column_for("value", &ident(&column))?;
            calls.push((carried.clone(), Call::any_of(ident(&column))));
            added.push((column, ident(carried)));
        }
        let (rel, columns, set) = match grouping.sets.len() {
            1 => self.builder.group(rel, values, calls).map(|(rel, columns)| (rel, columns, lit(0_i64)))?,
            _ => self.group_sets(rel, values, calls, &grouping.sets)?,
        };
        added.extend(self.grouping_masks(grouping, &set)?);
        let mut pairs = Vec::new();
        for (key, column) in grouping.keys.iter().zip(columns) {
            match key {
                // A subquery refers to a key column by its original name, so keep that name available.
                Expr::Column(own) if self.frame().items.iter().any(|item| item.column == own.name) => {
                    added.extend((own.name != column).then(|| (own.name.clone(), ident(column))));
                }
                Expr::Literal(..) if grouping.sets.len() == 1 => {}
                _ => pairs.push((key.clone(), ident(column))),
            }
        }
        self.frame().placeholders.keys = pairs;
        Ok(rel.extend(added))
    }

    /// The columns that the query uses without grouping by them, and that are the same throughout each group anyway.
    fn dependent_columns(&mut self, rel: &Rel, grouping: &Grouping, outputs: &[Output]) -> Vec<Name> {
        if grouping.sets.len() > 1 {
            return Vec::new();
        }
        let keys = used_by(grouping.keys.iter().filter(|key| key.try_as_col().is_some()));
        let mut used = used_by(outputs.iter().map(|output| &output.value));
        used.extend(self.frame().mentions.keys().cloned());
        (&(&rel.determined_by(&keys) & &used) - &keys).into_iter().collect()
    }

    /// Groups the rows by several grouping sets at once. Returns the grouped rows, the column of each key, and an
    /// expression for the index in `sets` of the set that a row belongs to.
    fn group_sets(
        &mut self,
        rel: Rel,
        values: Vec<Expr>,
        mut calls: Vec<(Name, Call)>,
        sets: &[Vec<bool>],
    ) -> Result<(Rel, Vec<Name>, Expr)> {
        let numbers = |is_wanted: &dyn Fn(&[bool]) -> bool| {
            sets.iter().positions(|set| is_wanted(set)).map(|number| lit(number as i64)).collect_vec()
        };
        let (rel, columns) = self.builder.columns_of(rel, values)?;
        let set = self.builder.column("set", DataType::Int64);
        let all = self.typer().call_by_name("make_array", numbers(&|_| true))?;
        let (rel, _) = self.builder.unnest(rel, vec![(set.clone(), all)], false)?;
        let mut keys = Vec::new();
        for (at, column) in columns.iter().enumerate() {
            let having = numbers(&|set| !set[at]).into_iter().map(|number| vec![number]).collect();
            keys.push(Typer::only_if(self.typer().in_list(&[ident(&set)], having)?, ident(column)));
        }
        keys.push(ident(&set));

        // A set with no keys is a grand total, which must output a row even if the input is empty.
        let totals = numbers(&|set| set.iter().all(|lacks| *lacks));
        let counts = if totals.is_empty() { Vec::new() } else { self.builder.count_missing_groups(&mut calls)? };
        let (mut rel, mut columns) = self.builder.group(rel, keys, calls)?;
        columns.pop();
        if totals.is_empty() {
            return Ok((rel, columns, ident(set)));
        }
        let (totals, total) =
            self.builder.values(vec![DataType::Int64], totals.into_iter().map(|number| vec![number]).collect());
        rel = rel.join(totals, JoinType::Full, vec![ident(&set).eq(ident(&total[0]))]).extend(counts);
        let set = self.typer().coalesce(vec![ident(set), ident(&total[0])])?;
        let order: Vec<SortExpr> =
            columns.iter().map(ident).chain([set.clone()]).map(|key| key.sort(true, true)).collect();
        let (rel, order) = self.builder.sort_keys(rel, order)?;
        Ok((rel.sort(order), columns, set))
    }

    /// Builds the value of each `grouping(…)` call: a bit mask with a bit for each argument, which is 1 if the row's
    /// grouping set leaves that key out. `set` gives the index of the row's grouping set.
    fn grouping_masks(&mut self, grouping: &Grouping, set: &Expr) -> Result<Vec<(Name, Expr)>> {
        let mut masks = Vec::new();
        for (name, keys) in std::mem::take(&mut self.frame().placeholders.groupings) {
            let position = |key: &Expr| grouping.keys.iter().position(|known| known == key);
            let Some(positions) = keys.iter().map(position).collect::<Option<Vec<_>>>() else {
                refuse!("grouping() takes keys of the GROUP BY");
            };
            let mask = |set: &Vec<bool>| lit(positions.iter().fold(0, |mask, at| mask << 1 | i32::from(set[*at])));
            let branches = (0_i64..).map(lit).zip(grouping.sets.iter().map(mask)).collect();
            masks.push((name, self.typer().case(Some(set.clone()), branches, None)?));
        }
        Ok(masks)
    }
}
