//! `table PIVOT (aggregate FOR key IN (values))`: a column for each listed value.
//!
//! It is bound as a `GROUP BY` of all the columns that the `PIVOT` clause does not mention. Each aggregate is repeated
//! for each value, with a filter for that value.

use backsight_functions::bind::{bind_row, folded};
use backsight_runtime::{Result, refuse};
use datafusion::logical_expr::Operator;
use datafusion::prelude::ident;
use datafusion::sql::sqlparser::ast::{self, ExprWithAlias, PivotValueSource};
use itertools::Itertools;

use super::Binder;
use super::grouping::Grouping;
use super::scope::{Clause, Frame, Item, Table, free_label};
use crate::algebra::{replace, used_by};

impl Binder<'_> {
    pub(super) fn pivot(
        &mut self,
        input: Table,
        aggregates: &[ExprWithAlias],
        keys: &[ast::Expr],
        values: &PivotValueSource,
    ) -> Result<Table> {
        let PivotValueSource::List(values) = values else {
            refuse!("PIVOT needs its values listed, since they name its columns")
        };
        self.within(Frame::of(input.items.clone()), |binder| {
            let keys: Vec<_> = keys.iter().map(|key| binder.expr(key)).try_collect()?;
            let bind =
                |binder: &mut Self| aggregates.iter().map(|aggregate| binder.expr(&aggregate.expr)).try_collect();
            let measures: Vec<_> = binder.in_clause(Clause::Having, bind)?;
            let mut calls = std::mem::take(&mut binder.frame().placeholders.aggregates);
            let named = used_by(calls.iter_mut().flat_map(|(_, call)| call.exprs()).map(|expr| &*expr).chain(&keys));
            let mut items =
                input.items.into_iter().filter(|item| !item.is_merged && !named.contains(&item.column)).collect_vec();
            let grouping = Grouping::by(items.iter().map(|item| ident(&item.column)).collect());

            let mut cells = Vec::new();
            for value in values {
                let row = bind_row(binder, &value.expr)?;
                let texts = row
                    .iter()
                    .map(|value| binder.typer().constant(value, "a value of PIVOT").map(|value| value.to_string()));
                let label = texts.collect::<Result<Vec<_>>>()?.join("_");
                let label = value.alias.as_ref().map_or(label, folded);
                let condition = binder.typer().compare_rows(&keys, Operator::IsNotDistinctFrom, &row)?;
                let mut filtered = Vec::new();
                for (name, call) in &calls {
                    binder.expand()?;
                    let own = binder.builder.column_for_call(call)?;
                    filtered.push((ident(name), ident(&own)));
                    binder.frame().placeholders.aggregates.push((own, call.clone().only_if(condition.clone())));
                }
                for (measure, written) in measures.iter().zip(aggregates) {
                    let suffix = written
                        .alias
                        .as_ref()
                        .map(folded)
                        .or_else(|| (aggregates.len() > 1).then(|| written.expr.to_string()));
                    cells.push((
                        [label.clone()].into_iter().chain(suffix).join("_"),
                        replace(measure.clone(), &filtered)?,
                    ));
                }
            }
            let (labels, mut cells): (Vec<_>, Vec<_>) = cells.into_iter().unzip();
            let rel = binder.group(input.rel, &grouping, &[])?;
            let rel = binder.provide(rel, cells.iter_mut().collect())?;
            let (rel, columns) = binder.builder.columns_of(rel, cells)?;
            for (label, column) in labels.iter().zip(columns) {
                items.push(Item::new(free_label(label, |label| items.iter().any(|item| item.label == label)), column));
            }
            Ok(Table { rel, items })
        })
    }
}
