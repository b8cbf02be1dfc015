//! Encodes partitions as Arrow batches, so that another node can solve them. A *task* goes to a worker, and an *answer*
//! comes back.
//!
//! | Batch | A row is | Columns | Schema metadata |
//! |---|---|---|---|
//! | task | a lot | `amount`, then `scalars.N` or `tokens.N` for each attribute `N` that is read | `node`, `version` |
//! | answer | a share | `row` of the task, `amount`, `stage` (null if residual), `last` (whether it ends its group) | `flow_cost` |
//!
//! A task holds whole partitions, each sorted by id, so the worker can use the task's row numbers as ids. Keys and
//! tokens are sent as their interned numbers, not as text.

use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int64Array, LargeListArray, RecordBatch, UInt16Array, UInt32Array,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema, UInt32Type};
use itertools::{Itertools, izip};

use crate::cancel::Cancel;
use crate::ledger::{Scalars, Tokens};
use crate::limits::MAX_ROWS;
use crate::lot::{Groups, Lot};
use crate::plan::op::Partition;
use crate::plan::{AttributeId, NodeId, Op, StageId};
use crate::solve::Solver;
use crate::{Ledger, NettingError, Plan, Result, VERSION};

/// The cluster nodes to which the solver sends the partitions of a plan's outermost `partition` operators.
pub trait Workers: Sync {
    /// The number of workers. If it is 1, everything is solved locally and `run` is never called.
    fn count(&self) -> usize;

    /// Runs [`solve_task`] on each task, and returns the answers in the order of the tasks. Blocks. Tasks and answers
    /// must both be sent with their schemas' metadata.
    fn run(&self, tasks: Vec<RecordBatch>) -> Result<Vec<RecordBatch>>;
}

/// Solves everything in the calling process.
#[derive(Clone, Copy, Debug)]
pub struct NoWorkers;

impl Workers for NoWorkers {
    fn count(&self) -> usize {
        1
    }

    fn run(&self, _: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        Err(NettingError::Unavailable("there are no workers".into()))
    }
}

/// Solves a task that [`solve`](crate::solve()) made from the same plan, and returns the answer.
pub fn solve_task(plan: &Plan, task: &RecordBatch, cancelled: &(dyn Fn() -> bool + Sync)) -> Result<RecordBatch> {
    if metadata_value::<u32>(task, "version")? != VERSION {
        return Err(malformed("it is from another version of the solver"));
    }
    let node = NodeId(metadata_value(task, "node")?);
    let Some(Op::Partition(op)) = plan.ops.get(node.0) else { return Err(malformed("its node is no partition")) };
    let amounts = non_null_column::<Int64Array>(task, "amount")?.values();
    if amounts.len() > MAX_ROWS || amounts.contains(&0) {
        return Err(malformed("it has a lot of 0, or too many lots"));
    }
    let mut ledger = Ledger::blank(task.num_rows(), plan.attributes());
    for (attribute, as_tokens, name) in attributes(plan, op) {
        if as_tokens {
            ledger.tokens[attribute.0] = read_tokens(non_null_column(task, &name)?)?;
        } else {
            ledger.scalars[attribute.0] = Scalars(column::<Int64Array>(task, &name)?.clone());
        }
    }
    let mut bag = amounts.iter().zip(0..).map(|(&amount, id)| Lot { id, amount }).collect();
    let mut groups = Groups::default();
    Solver::new(plan, &ledger, None, Cancel(cancelled)).run(node, &mut bag, &mut groups)?;
    answer(&groups, &bag)
}

/// Encodes a task that runs the `partition` operator at `node` on `lots`.
pub(crate) fn encode(plan: &Plan, node: NodeId, op: &Partition, ledger: &Ledger, lots: &[Lot]) -> Result<RecordBatch> {
    let amounts = Int64Array::from_iter_values(lots.iter().map(|lot| lot.amount));
    let mut columns: Vec<(String, ArrayRef)> = vec![("amount".into(), Arc::new(amounts))];
    for (attribute, as_tokens, name) in attributes(plan, op) {
        let values: ArrayRef = if as_tokens {
            let sets = lots.iter().map(|&lot| ledger.tokens(attribute).of(lot));
            let offsets = OffsetBuffer::from_lengths(sets.clone().map(<[u32]>::len));
            let ids = Arc::new(UInt32Array::from_iter_values(sets.flatten().copied().collect_vec()));
            let item = Arc::new(Field::new_list_field(DataType::UInt32, false));
            Arc::new(LargeListArray::try_new(item, offsets, ids, None)?)
        } else {
            Arc::new(lots.iter().map(|&lot| ledger.scalars(attribute).of(lot)).collect::<Int64Array>())
        };
        columns.push((name, values));
    }
    batch(columns, &[("node", node.0.to_string()), ("version", VERSION.to_string())])
}

fn answer(groups: &Groups, residual: &[Lot]) -> Result<RecordBatch> {
    let shares = || groups.shares.iter().chain(residual);
    let grouped =
        groups.iter().flat_map(|(stage, lots)| (1..=lots.len()).map(move |n| (Some(stage.0), n == lots.len())));
    let (stages, lasts): (Vec<_>, Vec<_>) = grouped.chain(residual.iter().map(|_| (None, true))).unzip();
    let columns: Vec<(String, ArrayRef)> = vec![
        ("row".into(), Arc::new(UInt32Array::from_iter_values(shares().map(|lot| lot.id)))),
        ("amount".into(), Arc::new(Int64Array::from_iter_values(shares().map(|lot| lot.amount)))),
        ("stage".into(), Arc::new(UInt16Array::from(stages))),
        ("last".into(), Arc::new(BooleanArray::from(lasts))),
    ];
    batch(columns, &[("flow_cost", groups.flow_cost.to_string())])
}

/// Decodes a worker's `answer` into the groups made and the lots left unmatched. `lots` are the lots that the worker
/// was sent. Refuses an answer in which the parts of any lot do not add up to the lot's amount.
pub(crate) fn accept(plan: &Plan, mut lots: Vec<Lot>, answer: &RecordBatch) -> Result<(Groups, Vec<Lot>)> {
    let shares = izip!(
        non_null_column::<UInt32Array>(answer, "row")?.values(),
        non_null_column::<Int64Array>(answer, "amount")?.values(),
        column::<UInt16Array>(answer, "stage")?,
        non_null_column::<BooleanArray>(answer, "last")?.values(),
    );
    let mut groups = Groups::default();
    let mut residual = Vec::new();
    let mut group = Vec::<Lot>::new();
    for (&row, &amount, stage, last) in shares {
        let lot = lots.get_mut(row as usize).ok_or_else(|| malformed("it names a row that its task lacks"))?;
        *lot = lot.less(amount).ok_or_else(|| malformed("a share is no part of its lot"))?;
        let share = Lot { id: lot.id, amount };
        match stage {
            None if amount != 0 && lot.amount == 0 => residual.push(share),
            Some(stage)
                if usize::from(stage) < plan.stages.len() && group.last().is_none_or(|lot| lot.id < share.id) =>
            {
                group.push(share);
                if last {
                    groups.push(StageId(stage), group.drain(..));
                }
            }
            _ => return Err(malformed("a share is out of place")),
        }
    }
    if !group.is_empty() || lots.iter().any(|lot| lot.amount != 0) {
        return Err(malformed("it does not account for every lot"));
    }
    groups.flow_cost = metadata_value(answer, "flow_cost")?;
    Ok((groups, residual))
}

/// For each attribute that a partition reads: its id, whether it is read as tokens, and the name of its column in a
/// task.
fn attributes(plan: &Plan, op: &Partition) -> impl Iterator<Item = (AttributeId, bool, String)> {
    let reads =
        plan.selectors[op.selectors.clone()].iter().map(|selector| (selector.attribute, selector.role.reads_tokens()));
    reads.sorted().dedup().map(|(attribute, as_tokens)| {
        (attribute, as_tokens, format!("{}.{}", if as_tokens { "tokens" } else { "scalars" }, attribute.0))
    })
}

fn read_tokens(sets: &LargeListArray) -> Result<Tokens> {
    let ids = sets.values().as_primitive_opt::<UInt32Type>().ok_or_else(|| malformed("its tokens are not numbers"))?;
    let tokens = Tokens { offsets: sets.offsets().clone(), ids: ids.values().clone() };
    let mut set = Vec::new();
    for id in 0..sets.len() as u32 {
        tokens.of(Lot { id, amount: 0 }).clone_into(&mut set);
        set.sort_unstable();
        if set.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(malformed("a lot has a token twice"));
        }
    }
    Ok(tokens)
}

fn batch(columns: Vec<(String, ArrayRef)>, metadata: &[(&str, String)]) -> Result<RecordBatch> {
    let fields = columns.iter().map(|(name, values)| Field::new(name, values.data_type().clone(), true)).collect_vec();
    let metadata = metadata.iter().map(|(key, value)| ((*key).to_owned(), value.clone())).collect();
    let schema = Arc::new(Schema::new_with_metadata(fields, metadata));
    Ok(RecordBatch::try_new(schema, columns.into_iter().map(|(_, values)| values).collect())?)
}

fn metadata_value<T: FromStr>(batch: &RecordBatch, key: &str) -> Result<T> {
    let value = batch.schema_ref().metadata().get(key).and_then(|value| value.parse().ok());
    value.ok_or_else(|| malformed(&format!("its schema's metadata gives no {key}")))
}

fn column<'a, A: Array + 'static>(batch: &'a RecordBatch, name: &str) -> Result<&'a A> {
    let values = batch.column_by_name(name).and_then(|values| values.as_any().downcast_ref());
    values.ok_or_else(|| malformed(&format!("its column {name} is missing, or of another type")))
}

/// A column with no nulls.
fn non_null_column<'a, A: Array + 'static>(batch: &'a RecordBatch, name: &str) -> Result<&'a A> {
    let values = column::<A>(batch, name)?;
    if values.null_count() == 0 { Ok(values) } else { Err(malformed(&format!("its column {name} has a null"))) }
}

fn malformed(problem: &str) -> NettingError {
    NettingError::Malformed(format!("a netting task or its answer is malformed: {problem}"))
}
