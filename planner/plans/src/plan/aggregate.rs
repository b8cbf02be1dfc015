//! The steps of an Aggregation: compute the arguments, aggregate each partition, combine, sort, and name the columns.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use backsight_functions::builtin;
use backsight_functions::expr::{Formula, is_hidden};
use backsight_proto::json::Spelled;
use backsight_proto::{AggregateFunction, Operator};
use backsight_runtime::{Result, refuse};
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions::{col, lit};
use itertools::Itertools;

use super::build::OperatorOutput;
use super::projection::{check_count, check_names};
use super::{Action, Aggregation, Builder, OrderKey, StepId};

/// One aggregate, as the plan specifies it.
struct AggregateCall {
    function: AggregateFunction,
    /// Absent for a count of rows.
    argument: Option<Formula>,
    name: String,
}

impl Builder<'_> {
    pub(super) fn aggregation(&mut self, input: OperatorOutput, fields: &Operator) -> Result<OperatorOutput> {
        check_count("aggregates", fields.group_by.len() + fields.aggregates.len())?;
        let groups: Vec<_> = fields.group_by.iter().map(|text| self.comparable(text, input.step)).try_collect()?;
        let mut calls = Vec::new();
        for (at, aggregate) in fields.aggregates.iter().enumerate() {
            let function = aggregate.function();
            let argument = aggregate.column.as_ref();
            let argument = argument.map(|text| self.comparable(text, input.step)).transpose()?;
            let name = match (function, &argument) {
                (AggregateFunction::Unspecified, _) => {
                    refuse!("aggregates[{at}] needs a `function`, one of {}", AggregateFunction::choices())
                }
                (AggregateFunction::Count, None) => "count".to_owned(),
                (_, None) => refuse!("aggregates[{at}]: {} needs a `column`", function.spelling()),
                (_, Some(argument)) => format!("{}_{}", function.spelling(), argument.name()),
            };
            calls.push(AggregateCall { function, argument, name: aggregate.alias.clone().unwrap_or(name) });
        }

        let names = groups.iter().map(Formula::name).chain(calls.iter().map(|call| call.name.as_str()));
        let names = names.map(str::to_owned).collect_vec();
        let mut step = self.aggregate(input.step, groups, calls)?;
        let columns = Arc::clone(&self.steps[step].columns);
        let keys = &columns.fields()[..fields.group_by.len()];
        if !keys.is_empty() {
            step = self.sort(
                step,
                keys.iter().map(|key| OrderKey { column: key.name().clone(), descending: false }).collect(),
            );
        }
        let named = columns
            .fields()
            .iter()
            .zip(&names)
            .map(|(field, name)| Ok(Formula::column(field.name(), &columns)?.named(name)));
        let named = named.collect::<Result<Vec<_>>>()?;
        check_names(&named)?;
        Ok(OperatorOutput {
            step: self.project(step, named, is_hidden),
            is_records: false,
            may_have_edges: false,
            table: None,
        })
    }

    /// Adds the steps that compute the aggregation. Their output is the group keys followed by the aggregates, under
    /// internal column names such as `$group0`.
    fn aggregate(&mut self, input: StepId, groups: Vec<Formula>, calls: Vec<AggregateCall>) -> Result<StepId> {
        let group_count = groups.len();
        let groups = groups.into_iter().enumerate().map(|(at, group)| group.named(&format!("$group{at}")));
        let argument = |at: usize| format!("$argument{at}");
        let arguments =
            calls.iter().enumerate().filter_map(|(at, call)| Some(call.argument.clone()?.named(&argument(at))));
        let mut prepared = self.project(input, groups.chain(arguments).collect(), |_| false);
        self.steps[prepared].order.clear();
        let input = Arc::clone(&self.steps[prepared].columns);
        let is_distinct = |call: &AggregateCall| call.function == AggregateFunction::CountDistinct;
        if self.is_out_of_core {
            // A distinct count keeps a set of values, which cannot spill to disk. A sort can, so sort the values,
            // replace the duplicates with null, and use a plain count.
            for at in calls.iter().positions(is_distinct) {
                let keys = input.fields()[..group_count].iter().map(|key| key.name().clone()).chain([argument(at)]);
                let sorted = self.sort(prepared, keys.map(|column| OrderKey { column, descending: false }).collect());
                prepared = self.then(sorted, Action::NullRepeats);
            }
        }

        let mut functions = Vec::new();
        for (at, call) in calls.iter().enumerate() {
            let (argument, data_type) = match &call.argument {
                Some(formula) => (col(&argument(at), &input)?, formula.field.data_type()),
                None => (lit(1_i64), &DataType::Int64),
            };
            let builder = AggregateExprBuilder::new(builtin::aggregate(call.function, data_type), vec![argument]);
            let builder = builder.with_distinct(is_distinct(call) && !self.is_out_of_core);
            functions.push(Arc::new(builder.schema(Arc::clone(&input)).alias(format!("$value{at}")).build()?));
        }
        let after_groups = |more: Vec<FieldRef>| {
            let more = more.into_iter().map(|field| field.as_ref().clone().with_nullable(true).into());
            Arc::new(Schema::new(input.fields()[..group_count].iter().cloned().chain(more).collect_vec()))
        };
        let states = after_groups(functions.iter().map(|function| function.state_fields()).flatten_ok().try_collect()?);
        let results = after_groups(functions.iter().map(|function| function.field()).collect());
        let aggregation = Arc::new(Aggregation { input, groups: group_count, functions, takes_states: false });
        let partial = self.add(Action::Partial(Arc::clone(&aggregation)), vec![prepared], states, Vec::new());
        Ok(self.add(Action::Final(aggregation), vec![partial], results, Vec::new()))
    }
}
