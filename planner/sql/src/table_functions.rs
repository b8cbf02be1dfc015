//! The table functions. `traverse`, `changes` and `run_plan` each read an execution plan as a table. `generate_series`
//! and `range` are DataFusion's.

use std::sync::Arc;

use arrow::datatypes::DataType;
use backsight_functions::session;
use backsight_plans::Query;
use backsight_proto::json::{Spelled, parse_plan};
use backsight_proto::query_request::Query as Question;
use backsight_proto::{
    Constraints, Diff, Direction, Emit, Operator, OperatorType, Plan, QueryRequest, SnapshotRef, TypeRef,
};
use backsight_runtime::{QueryError, Result, refuse};
use backsight_store::{Logseq, Snapshot};
use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::relations::{Argument, Relations};
use super::tables::Relation;

impl Relations {
    pub(super) fn function(
        &mut self,
        name: &str,
        arguments: Vec<Argument>,
        snapshot: &Snapshot,
    ) -> Result<Arc<dyn TableProvider>> {
        let (question, snapshot) = match name {
            "traverse" => (Question::Plan(traverse(arguments)?), snapshot.clone()),
            "changes" => {
                let [Some(older), newer] = bind(name, ["a", "b"], arguments)? else {
                    refuse!("changes needs the earlier snapshot")
                };
                let older =
                    if older.is_null() && self.is_describing { Logseq(0) } else { self.snapshot_of(&older)?.logseq() };
                let newer = newer.map_or_else(|| Ok(snapshot.clone()), |newer| self.snapshot_of(&newer))?;
                (Question::Diff(Diff { older: Some(SnapshotRef::logseq(older.0)), newer: None }), newer)
            }
            "run_plan" => {
                let [json] = bind(name, ["plan"], arguments)?;
                let Some(json) = json.as_ref().and_then(ScalarValue::try_as_str).flatten() else {
                    refuse!("run_plan takes a plan's JSON, as a literal")
                };
                let plan = parse_plan(json).map_err(|error| QueryError::Invalid(error.to_string()))?;
                let snapshot =
                    plan.snapshot.map_or_else(|| Ok(snapshot.clone()), |logseq| snapshot.at(Logseq(logseq)))?;
                (Question::Plan(plan), snapshot)
            }
            _ => return series(name, arguments),
        };
        let query = Query::unpaged(
            &snapshot,
            QueryRequest { query: Some(question), without: self.without, ..QueryRequest::default() },
        )?;
        self.warnings.extend(query.warnings.iter().cloned());
        Ok(Relation::of_query(&query, name == "traverse").provider(&self.resources, self.without))
    }
}

fn series(name: &str, arguments: Vec<Argument>) -> Result<Arc<dyn TableProvider>> {
    let state = session::base()?;
    let Some(function) = state.table_functions().get(name) else {
        refuse!("there is no table function `{name}`; there are traverse, changes, run_plan, generate_series and range")
    };
    let given = bind(name, ["start", "stop", "step"], arguments)?.into_iter().flatten();
    Ok(function.create_table_provider_with_args(TableFunctionArgs::new(
        &given.map(|value| Expr::Literal(value, None)).collect_vec(),
        state,
    ))?)
}

/// The value of each parameter, from arguments given by position or by name.
fn bind<const N: usize>(
    function: &str,
    names: [&str; N],
    arguments: Vec<Argument>,
) -> Result<[Option<ScalarValue>; N]> {
    let mut values = [const { None }; N];
    for (at, (name, value)) in arguments.into_iter().enumerate() {
        let place = name.as_ref().map_or(Some(at), |name| names.iter().position(|known| known == name));
        match place.and_then(|place| values.get_mut(place)) {
            Some(unset @ None) => *unset = Some(value),
            _ => refuse!("{function} takes {}, each once", names.join(", ")),
        }
    }
    Ok(values)
}

/// A value, or each item of a list, as text. Nulls are left out.
fn texts(value: Option<ScalarValue>) -> Result<Vec<String>> {
    let values = match value {
        Some(list) if list.data_type().is_list() => {
            ScalarValue::convert_array_to_scalar_vec(&list.to_array()?)?.into_iter().flatten().flatten().collect()
        }
        other => Vec::from_iter(other),
    };
    Ok(values.iter().filter(|value| !value.is_null()).map(ToString::to_string).collect())
}

fn choice<T: Spelled>(name: &str, value: Option<ScalarValue>) -> Result<i32> {
    let Some(text) = texts(value)?.pop() else { return Ok(0) };
    let found = T::SPELLINGS.iter().find(|(_, spelling)| *spelling == text).map(|(value, _)| (*value).into());
    found.ok_or_else(|| QueryError::Invalid(format!("traverse: {name} is one of {}, not '{text}'", T::choices())))
}

fn traverse(arguments: Vec<Argument>) -> Result<Plan> {
    let [start, depth, direction, edge_type, emit, role] =
        bind("traverse", ["start", "depth", "direction", "edge_type", "emit", "role"], arguments)?;
    if start.is_none() {
        refuse!("traverse needs a node to start from, or a list of them");
    }
    let traversal_depth =
        match depth.as_ref().filter(|depth| !depth.is_null()).map(|depth| (depth, depth.cast_to(&DataType::UInt64))) {
            None => None,
            Some((depth, Ok(ScalarValue::UInt64(Some(edges @ 1..))))) if depth.data_type().is_integer() => Some(edges),
            Some((depth, _)) => refuse!("traverse: depth is 1 or more, not {depth}"),
        };
    let edge_type = texts(edge_type)?.into_iter().map(TypeRef::name).collect();
    let traversal = Operator {
        op_id: Some(1),
        op_type: OperatorType::TgkTraversal.into(),
        start: texts(start)?,
        traversal_depth,
        direction: choice::<Direction>("direction", direction)?,
        emit: choice::<Emit>("emit", emit)?,
        constraints: Some(Constraints { edge_type, role: texts(role)?, ..Constraints::default() }),
        ..Operator::default()
    };
    Ok(Plan { plan_version: Some(1), operators: vec![traversal], ..Plan::default() })
}
