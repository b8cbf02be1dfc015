//! Gives rows their *natural order*: a total order that decides whatever the query's `ORDER BY` leaves unspecified. It
//! is the same however the rows are split over partitions and nodes.
//!
//! A relation's order is a list of *keys*: sort columns on which no two different rows tie. Keys are worked out only
//! where an operator above needs them. They are then used in ordinary sorts, so neither DataFusion's optimizer nor the
//! split into stages has to know about them.

use arrow::datatypes::DataType;
use backsight_functions::typing::null_of;
use backsight_runtime::Result;
use datafusion::common::JoinType;
use datafusion::logical_expr::{SortExpr, WindowFrame, WindowFrameUnits, lit};
use datafusion::prelude::ident;
use itertools::Itertools;

use super::{AsOf, Builder, Call, Function, Name, Op, Rel, ascending};

/// Adds sorts to the result, and to every input whose order affects the output, such as the input of a `LIMIT`. If
/// `is_natural` is false, only `ORDER BY` keys are used.
pub(crate) fn in_order(rel: &Rel, builder: &mut Builder, is_natural: bool) -> Result<Rel> {
    let (rel, keys) = Orderer { builder, is_natural }.visit(rel, true)?;
    Ok(rel.sort(keys))
}

struct Orderer<'a> {
    builder: &'a mut Builder,
    is_natural: bool,
}

/// Concatenates two lists of sort keys. A repeated column is dropped, since it cannot break any more ties.
fn then_by(first: &[SortExpr], second: &[SortExpr]) -> Vec<SortExpr> {
    first.iter().chain(second).unique_by(|key| &key.expr).cloned().collect()
}

fn follows_input(call: &Call) -> bool {
    matches!(&call.function, Function::InOrder(_, ordering) if ordering.follows_input)
}

fn break_ties(call: &mut Call, keys: &[SortExpr]) {
    if let Function::InOrder(_, ordering) = &mut call.function
        && ordering.follows_input
    {
        ordering.keys = then_by(&ordering.keys, keys);
    }
}

/// Whether a window function depends on the position of each row, as `row_number()` and a `ROWS` frame do, so that ties
/// in its `ORDER BY` must be broken. Other window functions return the same value for all the rows that tie.
fn counts_rows(call: &Call, frame: &WindowFrame) -> bool {
    match &call.function {
        Function::Window(function) => !["rank", "dense_rank", "percent_rank", "cume_dist"].contains(&function.name()),
        _ => {
            frame.units == WindowFrameUnits::Rows
                && !(frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded())
        }
    }
}

impl Orderer<'_> {
    /// Rewrites `rel` so that its operators that depend on row order have the sort keys they need. Also returns the
    /// sort keys that define the order of its rows, or an empty list if `is_needed` is false.
    fn visit(&mut self, rel: &Rel, is_needed: bool) -> Result<(Rel, Vec<SortExpr>)> {
        let is_natural = is_needed && self.is_natural;
        let natural = |keys: Vec<SortExpr>| if is_natural { keys } else { Vec::new() };
        let (rel, keys) = match &rel.op {
            Op::Scan { order, .. } => (rel.clone(), natural(order.clone())),
            Op::Values { columns, .. } => (rel.clone(), natural(vec![ascending(&columns[0])])),
            Op::OneRow => (rel.clone(), Vec::new()),
            Op::Extend(_) | Op::Filter(_) => {
                let (input, keys) = self.visit(&rel.inputs[0], is_needed)?;
                (input.then(rel.op.clone()), keys)
            }
            Op::Unnest { position, .. } => {
                let (input, keys) = self.visit(&rel.inputs[0], is_needed)?;
                (input.then(rel.op.clone()), then_by(&keys, &natural(vec![ascending(position)])))
            }
            // Drop the sort, and only pass its keys upwards. A sort is added later, at the operator that depends on the
            // order.
            Op::Sort(own) => {
                let (input, keys) = self.visit(&rel.inputs[0], is_needed)?;
                (input, then_by(own, &keys))
            }
            Op::Limit { .. } => {
                let (input, keys) = self.visit(&rel.inputs[0], true)?;
                (input.sort(keys.clone()).then(rel.op.clone()), keys)
            }
            Op::Aggregate { keys, calls } => {
                let mut calls = calls.clone();
                let (input, ties) = self.visit(&rel.inputs[0], calls.iter().any(|(_, call)| follows_input(call)))?;
                calls.iter_mut().for_each(|(_, call)| break_ties(call, &ties));
                (input.then(Op::Aggregate { keys: keys.clone(), calls }), natural(keys.iter().map(ascending).collect()))
            }
            Op::Window { partition, order, calls } => {
                self.window(&rel.inputs[0], partition, order, calls, is_needed)?
            }
            Op::Join { kind, is_lookup, .. } => self.join(rel, *kind, *is_lookup, is_needed)?,
            Op::AsOf(join) => {
                let (left, keys) = self.visit(&rel.inputs[0], is_needed)?;
                let (right, ties) = self.visit(&rel.inputs[1], true)?;
                (Rel::new(Op::AsOf(AsOf { ties, ..join.clone() }), vec![left, right]), keys)
            }
            Op::Union { columns, branches } if is_natural => self.union(&rel.inputs, columns, branches)?,
            Op::Union { columns, .. } | Op::Recursive { columns, .. } => {
                let inputs = rel.inputs.iter().map(|input| Ok(self.visit(input, false)?.0)).collect::<Result<_>>()?;
                (Rel::new(rel.op.clone(), inputs), natural(columns.iter().map(ascending).collect()))
            }
        };
        Ok((rel, if is_needed { keys } else { Vec::new() }))
    }

    /// A window keeps its input's order, and uses that order to break ties in the window's `ORDER BY`.
    fn window(
        &mut self,
        input: &Rel,
        partition: &[Name],
        order: &[SortExpr],
        calls: &[(Name, Call, WindowFrame)],
        is_needed: bool,
    ) -> Result<(Rel, Vec<SortExpr>)> {
        let has_ties = calls.iter().any(|(_, call, frame)| follows_input(call) || counts_rows(call, frame));
        let (mut rel, keys) = self.visit(input, is_needed || has_ties)?;
        let total = then_by(order, &keys);
        let mut calls = calls.to_vec();
        calls.iter_mut().for_each(|(_, call, _)| break_ties(call, &total));
        let (by_rows, by_peers): (Vec<_>, Vec<_>) =
            calls.into_iter().partition(|(_, call, frame)| counts_rows(call, frame));
        for (calls, order) in [(by_rows, total), (by_peers, then_by(order, &[]))] {
            if !calls.is_empty() {
                rel = rel.then(Op::Window { partition: partition.to_vec(), order, calls });
            }
        }
        Ok((rel, keys))
    }

    /// A join is ordered by its left side, and then by its right.
    fn join(&mut self, rel: &Rel, kind: JoinType, is_lookup: bool, is_needed: bool) -> Result<(Rel, Vec<SortExpr>)> {
        use JoinType::*;
        let is_needed = is_needed && (self.is_natural || is_lookup);
        let has_left = !matches!(kind, RightSemi | RightAnti);
        let has_right = !is_lookup && !matches!(kind, LeftSemi | LeftAnti);
        let (mut left, mut keys) = self.visit(&rel.inputs[0], is_needed && has_left)?;
        let (right, right_keys) = self.visit(&rel.inputs[1], is_needed && has_right)?;
        // Rows with no left match come last. Their left sort keys are null, but so may a matched row's be, so an extra
        // sort key tells the two apart.
        if is_needed && matches!(kind, Right | Full) {
            let is_matched = self.builder.column("has_left", DataType::Boolean);
            left = left.extend(vec![(is_matched.clone(), lit(true))]);
            keys.insert(0, ident(is_matched).sort(true, false));
        }
        Ok((Rel::new(rel.op.clone(), vec![left, right]), then_by(&keys, &right_keys)))
    }

    /// A union is ordered by the branch's number, and then by that branch's keys. Keys of different branches share a
    /// column if they have the same position, type and direction.
    fn union(&mut self, inputs: &[Rel], columns: &[Name], branches: &[Vec<Name>]) -> Result<(Rel, Vec<SortExpr>)> {
        let inputs: Vec<_> = inputs.iter().map(|input| self.visit(input, true)).try_collect()?;
        let mut shapes = Vec::new();
        for (_, keys) in &inputs {
            let shape = |(at, key): (usize, &SortExpr)| {
                Ok((at, self.builder.typer().type_of(&key.expr)?, key.asc, key.nulls_first))
            };
            shapes.push(keys.iter().enumerate().map(shape).collect::<Result<Vec<_>>>()?);
        }
        let shared = shapes.concat().into_iter().sorted().dedup().collect_vec();
        let mut added = vec![self.builder.column("branch", DataType::Int64)];
        let mut keys = vec![ascending(&added[0])];
        for (_, data_type, is_ascending, nulls_first) in &shared {
            let key = self.builder.column("order", data_type.clone());
            keys.push(ident(&key).sort(*is_ascending, *nulls_first));
            added.push(key);
        }

        let mut rels = Vec::new();
        let mut branches = branches.to_vec();
        for (number, (((input, own), shapes), branch)) in
            (0_i64..).zip(inputs.into_iter().zip(shapes).zip(&mut branches))
        {
            let mut values = vec![lit(number)];
            for shape @ (at, data_type, ..) in &shared {
                values.push(if shapes.contains(shape) { own[*at].expr.clone() } else { null_of(data_type)? });
            }
            let (input, names) = self.builder.columns_of(input, values)?;
            branch.extend(names);
            rels.push(input);
        }
        Ok((Rel::new(Op::Union { columns: [columns, &added].concat(), branches }, rels), keys))
    }
}
