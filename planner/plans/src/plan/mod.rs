//! From a plan as written to the steps that run it. Nothing here does I/O.
//!
//! A step is simpler than an operator: a TGKTraversal, say, is a walk, a read of the edges at the nodes that it
//! reached, and a merge. Every stream carries the columns that order it, so a stream can be split over shards, and put
//! together again, anywhere.

mod aggregate;
mod build;
mod counts;
mod explain;
mod limit_offset;
mod place;
mod predicate;
mod projection;
mod prune;
mod rewrite;
mod segment_scan;
mod table;
mod traversal;
mod valid;

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_functions::expr::Formula;
use backsight_proto::ExpandRequest;
pub(crate) use backsight_runtime::StepId;
pub(crate) use backsight_runtime::exec::OrderKey;
use backsight_store::table::Table;
use backsight_store::{Column, Family, Index, KeyRange, Logseq};
pub(crate) use build::{Builder, Page};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
pub use predicate::Predicate;
pub(crate) use traversal::Walkable;
pub(crate) use valid::ValidPlan;

/// A DAG in which inputs come before their consumers, and the last step is the result.
#[derive(Debug, Default)]
pub(crate) struct Steps(pub Vec<Step>);

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub action: Action,
    pub inputs: Vec<StepId>,
    /// The operator that it is, or is a part of.
    pub name: &'static str,
    /// The operators of the written plan that it stands for.
    pub op_ids: Vec<u64>,
    /// The ShardDispatch operators that ask for it to run on the shards.
    pub dispatched_by: Vec<u64>,
    /// The columns that it can emit; after pruning, those that it does.
    pub columns: SchemaRef,
    /// Columns that put its rows in a total order. With none, it has at most one row or its order does not matter.
    pub order: Vec<OrderKey>,
    /// Whether a consumer needs each partition in that order.
    pub ordered: bool,
    pub on_shards: bool,
}

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a plan has few steps")]
pub(crate) enum Action {
    /// Reads records from the store. Its only input, if it has one, is the walk that gives it its nodes.
    Scan(Scan),
    /// Reads the rows of a table. Its only input, if it has one, is a walk that started from the parts to read.
    Table(TableSource),
    Filter(Predicate),
    /// The union of inputs that are in canonical order, with each version once.
    Merge(Tie),
    /// Finds the distance of each node, in rounds. It emits no rows; scans and [`Action::Arrivals`] use what it found.
    Walk(Walk),
    /// A row with no columns for each node at the far end of a walked edge.
    Arrivals,
    /// Computes these columns. The step's other columns pass through.
    Project(Vec<Formula>),
    /// Sorts each partition, keeping at most so many rows.
    Sort(Option<usize>),
    /// Keeps the first rows of all its partitions, so that no more leave the node.
    Head(usize),
    Limit {
        offset: usize,
        limit: Option<usize>,
    },
    /// Aggregates each partition.
    Partial(Arc<Aggregation>),
    /// Combines partial aggregates.
    Final(Arc<Aggregation>),
    /// Runs its input on the nodes that own the shards, and gathers the rows.
    Dispatch,
}

#[derive(Clone, Debug)]
pub(crate) struct Scan {
    pub families: Vec<Family>,
    pub rows: RowSelection,
    /// Only what the store can check.
    pub predicate: Predicate,
    /// Where the page before ended.
    pub after: Option<Vec<u8>>,
    pub expected_rows: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct TableSource {
    pub table: Arc<Table>,
    /// These two only rule parts out. A filter after the scan checks the rows.
    pub conditions: Vec<Expr>,
    pub logseqs: RangeInclusive<Logseq>,
    /// Where the page before ended.
    pub after: Option<Vec<u8>>,
}

/// Which rows of its families a scan considers.
#[derive(Clone, Debug)]
pub(crate) enum RowSelection {
    All,
    Range {
        index: Arc<Index>,
        keys: KeyRange,
        descending: bool,
    },
    ChangesSince(Logseq),
    /// The edges at the nodes that a walk reached at less than this distance.
    EdgesWithin(u32),
    /// The artifacts of the nodes that a walk reached, but for those that it started from.
    ReachedArtifacts,
}

/// Which copy a merge keeps of a version that arrives twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tie {
    /// The copies of a table's row are all the same.
    None,
    /// The least depth, then the least node id.
    LeastNode,
    /// The least depth, then the earliest input.
    FirstInput,
}

#[derive(Clone, Debug)]
pub(crate) struct Walk {
    pub start: Vec<String>,
    pub rounds: u32,
    pub walkable: Walkable,
    /// What another node needs to work out the same `walkable`.
    pub request: ExpandRequest,
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregation {
    /// The groups' columns, then the arguments'.
    pub input: SchemaRef,
    pub groups: usize,
    pub functions: Vec<Arc<AggregateFunctionExpr>>,
    /// Whether its rows hold partial results already, in place of arguments.
    pub takes_states: bool,
}

impl Scan {
    /// The column that `node_id` repeats for an edge of `family`.
    pub(crate) fn reached(&self, family: Family) -> Column {
        let walked_back = family == Family::ReverseEdges && matches!(self.rows, RowSelection::EdgesWithin(_));
        if walked_back { Column::FromNode } else { Column::ToNode }
    }
}

impl Step {
    /// A step that emits the rows of `input`, or some of them, as they are.
    fn after(input: StepId, steps: &[Self], action: Action, name: &'static str, op_ids: Vec<u64>) -> Self {
        let columns = Arc::clone(&steps[input].columns);
        let order = steps[input].order.clone();
        Self::new(action, vec![input], (name, op_ids), columns, order)
    }

    /// A step that is yet to be placed.
    fn new(
        action: Action,
        inputs: Vec<StepId>,
        (name, op_ids): (&'static str, Vec<u64>),
        columns: SchemaRef,
        order: Vec<OrderKey>,
    ) -> Self {
        Self {
            action,
            inputs,
            name,
            op_ids,
            dispatched_by: Vec::new(),
            columns,
            order,
            ordered: false,
            on_shards: false,
        }
    }
}

impl Steps {
    pub(crate) fn result(&self) -> StepId {
        self.0.len() - 1
    }

    /// The consumers of each step.
    pub(crate) fn consumers(&self) -> Vec<Vec<StepId>> {
        let mut consumers = vec![Vec::new(); self.0.len()];
        for (id, step) in self.0.iter().enumerate() {
            step.inputs.iter().for_each(|input| consumers[*input].push(id));
        }
        consumers
    }

    /// Builds the DAG again. `emit` gets each step with its inputs renumbered, pushes whatever replaces it, and returns
    /// the step that its consumers should read.
    fn rebuild(self, mut emit: impl FnMut(&mut Vec<Step>, StepId, Step) -> StepId) -> Self {
        let mut steps = Vec::new();
        let mut renumbered = Vec::new();
        for (id, mut step) in self.0.into_iter().enumerate() {
            step.inputs.iter_mut().for_each(|input| *input = renumbered[*input]);
            renumbered.push(emit(&mut steps, id, step));
        }
        Self(steps)
    }
}

impl std::ops::Index<StepId> for Steps {
    type Output = Step;

    fn index(&self, id: StepId) -> &Step {
        &self.0[id]
    }
}

fn push(steps: &mut Vec<Step>, step: Step) -> StepId {
    steps.push(step);
    steps.len() - 1
}
