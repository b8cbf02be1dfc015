//! *Lowers* a relation: converts it to a DataFusion logical plan, with only the columns that are needed.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use backsight_runtime::{QueryError, Result, check_interrupt};
use datafusion::common::{
    Column, DFSchema, DFSchemaRef, JoinConstraint, JoinType, NullEquality, NullHandling, UnnestOptions,
};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::utils::{can_hash, conjunction, find_valid_equijoin_key_pair};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, EmptyRelation, Expr, Filter, Join, Limit, LogicalPlan, LogicalPlanBuilder, Operator,
    Projection, Sort, SortExpr, Union, Unnest, Values, Window, WindowFrame, WindowFunctionDefinition, lit,
};
use datafusion::prelude::ident;
use itertools::Itertools;

use super::{Builder, Call, Name, Op, Rel, used_by};
use crate::asof::AsOfJoin;

/// Builds a plan that returns the given columns of a relation, in the order given.
pub(crate) fn lower(rel: &Rel, columns: &[Name], builder: &mut Builder) -> Result<LogicalPlan> {
    let names =
        columns.iter().map(|column| builder.column_for("result", &ident(column))).collect::<Result<Vec<_>>>()?;
    Lowerer(builder).renamed(rel, columns, &names)
}

type Needed = BTreeSet<Name>;

struct Lowerer<'a>(&'a mut Builder);

fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?))
}

fn sorted_by(keys: &[SortExpr]) -> Needed {
    used_by(keys.iter().map(|key| &key.expr))
}

impl Lowerer<'_> {
    fn schema<'n>(&self, columns: impl IntoIterator<Item = &'n Name>) -> Result<DFSchemaRef> {
        let fields = columns.into_iter().map(|column| Arc::clone(self.0.field(column))).collect();
        Ok(Arc::new(DFSchema::from_unqualified_fields(fields, <_>::default())?))
    }

    fn renamed(&mut self, rel: &Rel, columns: &[Name], names: &[Name]) -> Result<LogicalPlan> {
        let input = self.lower(rel, &columns.iter().cloned().collect())?;
        project(input, columns.iter().zip(names).map(|(column, name)| ident(column).alias(name)).collect())
    }

    /// Converts `rel` to a DataFusion plan that outputs every column of `rel` that is in `needed`, and perhaps others.
    fn lower(&mut self, rel: &Rel, needed: &Needed) -> Result<LogicalPlan> {
        check_interrupt()?;
        let needed = &(needed & &rel.columns);
        let no_input =
            |produce_one_row, schema| Ok(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row, schema }));
        let positions = |columns: &[Name]| columns.iter().positions(|column| needed.contains(column)).collect_vec();
        match &rel.op {
            Op::OneRow => no_input(true, self.schema([])?),
            Op::Limit { fetch: Some(0), .. } => no_input(false, self.schema(needed)?),
            Op::Values { rows, .. } if rows.is_empty() => no_input(false, self.schema(needed)?),
            Op::Scan { table, provider, columns, .. } => {
                let read = positions(columns);
                let source = provider_as_source(Arc::clone(provider));
                let scan = LogicalPlanBuilder::scan(table.clone(), source, Some(read.clone()))?.build()?;
                let named = scan.schema().columns().into_iter().zip(read);
                project(scan, named.map(|(own, at)| Expr::Column(own).alias(&columns[at])).collect())
            }
            Op::Values { columns, rows } => {
                let read = positions(columns).into_iter().pad_using(1, |_| 0).collect_vec();
                let values = rows.iter().map(|row| read.iter().map(|at| row[*at].clone()).collect()).collect();
                Ok(LogicalPlan::Values(Values { schema: self.schema(read.iter().map(|at| &columns[*at]))?, values }))
            }
            Op::Extend(values) => {
                let values = values.iter().filter(|(name, _)| needed.contains(name)).cloned().collect_vec();
                match values.is_empty() {
                    true => self.lower(&rel.inputs[0], needed),
                    false => self.extended(&rel.inputs[0], values, needed),
                }
            }
            Op::Filter(conditions) => {
                let input = self.lower(&rel.inputs[0], &(needed | &used_by(conditions)))?;
                let condition = conjunction(conditions.iter().cloned()).unwrap_or_else(|| lit(true));
                Ok(LogicalPlan::Filter(Filter::try_new(condition, Arc::new(input))?))
            }
            Op::Join { kind, conditions, .. } => self.join(&rel.inputs, *kind, conditions, needed),
            Op::AsOf(join) => {
                let needed = &(&(needed | &sorted_by(&join.ties)) | &join.columns.concat().into_iter().collect());
                let inputs = [self.lower(&rel.inputs[0], needed)?, self.lower(&rel.inputs[1], needed)?];
                Ok(AsOfJoin::new(join.clone(), inputs)?.into())
            }
            Op::Aggregate { keys, calls } => {
                let calls = calls.iter().filter(|(name, _)| needed.contains(name)).collect_vec();
                match keys.is_empty() && calls.is_empty() {
                    true => no_input(true, self.schema([])?),
                    false => self.aggregate(&rel.inputs[0], keys, &calls),
                }
            }
            Op::Window { partition, order, calls } => self.window(&rel.inputs[0], partition, order, calls, needed),
            Op::Unnest { lists, position, keeps_empty } => {
                self.unnest(&rel.inputs[0], lists, position, *keeps_empty, needed)
            }
            Op::Sort(keys) => {
                let input = Arc::new(self.lower(&rel.inputs[0], &(needed | &sorted_by(keys)))?);
                Ok(LogicalPlan::Sort(Sort { expr: keys.clone(), input, fetch: None }))
            }
            Op::Limit { skip, fetch } => {
                let count = |rows: usize| Box::new(lit(rows as i64));
                let input = Arc::new(self.lower(&rel.inputs[0], needed)?);
                Ok(LogicalPlan::Limit(Limit { skip: Some(count(*skip)), fetch: fetch.map(count), input }))
            }
            Op::Union { columns, branches } => {
                let read = positions(columns);
                let pick = |names: &[Name]| read.iter().map(|at| names[*at].clone()).collect_vec();
                let branch =
                    |(input, own): (&Rel, &Vec<Name>)| self.renamed(input, &pick(own), &pick(columns)).map(Arc::new);
                let inputs = rel.inputs.iter().zip(branches).map(branch).try_collect()?;
                Ok(LogicalPlan::Union(Union::try_new(inputs)?))
            }
            Op::Recursive { table, columns, branches, is_distinct } => {
                let first = self.renamed(&rel.inputs[0], &branches[0], columns)?;
                let step = self.renamed(&rel.inputs[1], &branches[1], columns)?;
                Ok(LogicalPlanBuilder::from(first).to_recursive_query(table.clone(), step, *is_distinct)?.build()?)
            }
        }
    }

    /// A projection of exactly the `needed` columns of the input, plus the new columns in `values`.
    fn extended(&mut self, input: &Rel, values: Vec<(Name, Expr)>, needed: &Needed) -> Result<LogicalPlan> {
        let plan = self.lower(input, &(needed | &used_by(values.iter().map(|(_, value)| value))))?;
        let kept = needed.intersection(&input.columns).map(ident);
        project(plan, kept.chain(values.into_iter().map(|(name, value)| value.alias(name))).collect())
    }

    fn join(&mut self, inputs: &[Rel], kind: JoinType, conditions: &[Expr], needed: &Needed) -> Result<LogicalPlan> {
        let needed = &(needed | &used_by(conditions));
        let left = Arc::new(self.lower(&inputs[0], needed)?);
        let right = Arc::new(self.lower(&inputs[1], needed)?);
        let mut keys = Vec::new();
        let mut rest = Vec::new();
        for condition in conditions {
            let pair = match condition {
                Expr::BinaryExpr(BinaryExpr { left: one, op: Operator::Eq, right: other })
                    if can_hash(&self.0.typer().type_of(one)?) =>
                {
                    find_valid_equijoin_key_pair(one, other, left.schema(), right.schema())?
                }
                _ => None,
            };
            rest.extend(pair.is_none().then(|| condition.clone()));
            keys.extend(pair);
        }
        let nulls = NullEquality::NullEqualsNothing;
        Ok(LogicalPlan::Join(Join::try_new(
            left,
            right,
            keys,
            conjunction(rest),
            kind,
            JoinConstraint::On,
            nulls,
            false,
        )?))
    }

    fn aggregate(&mut self, input: &Rel, keys: &[Name], calls: &[&(Name, Call)]) -> Result<LogicalPlan> {
        let mut input = input.clone();
        let mut exprs = Vec::new();
        for (name, call) in calls {
            let mut call = call.clone();
            if self.0.is_out_of_core {
                input = self.0.null_repeats(input, keys, &mut call)?;
            }
            let (WindowFunctionDefinition::AggregateUDF(function), arguments) = call.parts() else {
                return Err(QueryError::Internal(format!("{name} is no aggregate")));
            };
            let call = AggregateFunction::new_udf(function, arguments, call.is_distinct, None, Vec::new(), None);
            exprs.push(Expr::AggregateFunction(call).alias(name));
        }
        let input = self.lower(&input, &used_by(&exprs).into_iter().chain(keys.iter().cloned()).collect())?;
        Ok(LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys.iter().map(ident).collect(), exprs)?))
    }

    fn window(
        &mut self,
        input: &Rel,
        partition: &[Name],
        order: &[SortExpr],
        calls: &[(Name, Call, WindowFrame)],
        needed: &Needed,
    ) -> Result<LogicalPlan> {
        let mut input = input.clone();
        let mut exprs = Vec::new();
        for (name, call, frame) in calls.iter().filter(|(name, ..)| needed.contains(name)) {
            // A window operator evaluates its arguments again for each batch that it buffers, so compute them
            // beforehand as columns.
            let (function, mut arguments) = call.parts();
            let mut computed = arguments.iter_mut().filter(|argument| argument.as_literal().is_none()).collect_vec();
            let columns;
            (input, columns) = self.0.columns_of(input, computed.iter().map(|value| (*value).clone()).collect())?;
            computed.iter_mut().zip(columns).for_each(|(argument, column)| **argument = ident(column));
            let mut window = WindowFunction::new(function, arguments);
            window.params.partition_by = partition.iter().unique().map(ident).collect();
            window.params.order_by = order.to_vec();
            window.params.window_frame = frame.clone();
            window.params.distinct = call.is_distinct;
            exprs.push(Expr::from(window).alias(name));
        }
        let input = self.lower(&input, &(needed | &used_by(&exprs)))?;
        Ok(if exprs.is_empty() { input } else { LogicalPlan::Window(Window::try_new(exprs, Arc::new(input))?) })
    }

    fn unnest(
        &mut self,
        input: &Rel,
        lists: &[(Name, Name)],
        position: &Name,
        keeps_empty: bool,
        needed: &Needed,
    ) -> Result<LogicalPlan> {
        let mut values = lists.iter().map(|(item, list)| (item.clone(), ident(list))).collect_vec();
        if needed.contains(position) {
            let typer = self.0.typer();
            let length = |(_, list): &(Name, Name)| typer.call_by_name("array_length", vec![ident(list)]);
            let longest = typer.call_by_name("greatest", lists.iter().map(length).try_collect()?)?;
            let longest = typer.cast(longest, &DataType::Int64)?;
            values.push((position.clone(), typer.call_by_name("generate_series", vec![lit(1_i64), longest])?));
        }
        let unnested = values.iter().map(|(name, _)| Column::from_name(name)).collect();
        let nulls = if keeps_empty { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
        let input = Arc::new(self.extended(input, values, needed)?);
        Ok(LogicalPlan::Unnest(Unnest::try_new(input, unnested, UnnestOptions::new().with_null_handling(nulls))?))
    }
}
