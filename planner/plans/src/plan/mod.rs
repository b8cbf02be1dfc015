//! Turns a plan as written into the steps that run it. Nothing here does I/O.
//!
//! A *step* is simpler than an operator. For example, a TGKTraversal is a breadth-first search (a *walk*), a scan of
//! the edges at the graph nodes reached, and a merge. Every step's rows carry the columns that order them, so the rows
//! can be split over shards and merged again at any point.
//!
//! The passes run in this order: `valid`, `build`, `rewrite`, `place`, `prune`.
//!
//! A *family* is one kind of key in the store: artifacts, edges, reverse edges or an index. *Canonical order* is by
//! logseq and then by key, which the hidden *position* column encodes.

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
pub(crate) use build::{Builder, PageRequest};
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
    /// The name of the operator that the step belongs to.
    pub name: &'static str,
    /// The ids of the operators in the user's plan that the step implements.
    pub op_ids: Vec<u64>,
    /// The ShardDispatch operators that ask for the step to run on the shards.
    pub dispatched_by: Vec<u64>,
    /// Before pruning, all the columns that the step could emit. After pruning, the columns that it actually emits.
    pub columns: SchemaRef,
    /// The columns that put the rows in a total order. Empty if there is at most one row, or if order does not matter.
    pub order: Vec<OrderKey>,
    /// Whether a consumer needs each partition sorted by `order`.
    pub ordered: bool,
    pub on_shards: bool,
}

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a plan has few steps")]
pub(crate) enum Action {
    /// Reads records from the store. If it has an input, that is a `Walk` step, and only the records of the graph nodes
    /// that the `Walk` reached are read.
    Scan(Scan),
    /// Reads the rows of a table. If it has an input, that is a `Walk` step that only collects artifact ids, and only
    /// the parts with those ids are read.
    Table(TableSource),
    Filter(Predicate),
    /// The union of inputs that are each sorted by logseq and then by key. A version of a record that occurs more than
    /// once is emitted once.
    Merge(TieBreak),
    /// A breadth-first search that finds each graph node's distance from the start. It emits no rows; scans and
    /// [`Action::Arrivals`] use its result.
    Walk(Walk),
    /// Emits one row, with no columns, for each graph node that a `Walk` reached by following an edge. The rows are
    /// only counted.
    Arrivals,
    /// Computes these columns. The step's other columns pass through.
    Project(Vec<Formula>),
    /// Sorts each partition, keeping at most the given number of rows.
    Sort(Option<usize>),
    /// Keeps only this many leading rows, over all of a node's partitions, so that rows beyond a limit are not sent
    /// over the network.
    Head(usize),
    Limit {
        offset: usize,
        limit: Option<usize>,
    },
    /// Finds each row that ties with the one before it, and replaces its last sort key with null. A plain count of that
    /// column is then a count of distinct values.
    NullRepeats,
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
    /// Holds only conditions that the store can check.
    pub predicate: Predicate,
    /// The sort key of the previous page's last row. The scan starts after that row.
    pub after: Option<Vec<u8>>,
    pub expected_rows: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct TableSource {
    pub table: Arc<Table>,
    /// `conditions` and `logseqs` are used only to skip data that cannot match. A filter after the scan checks each
    /// row.
    pub conditions: Vec<Expr>,
    pub logseqs: RangeInclusive<Logseq>,
    /// The sort key of the previous page's last row. The scan starts after that row.
    pub after: Option<Vec<u8>>,
}

/// Which of the stored artifacts, edges or index entries a scan considers.
#[derive(Clone, Debug)]
pub(crate) enum RowSelection {
    All,
    Range {
        index: Arc<Index>,
        keys: KeyRange,
        descending: bool,
    },
    ChangesSince(Logseq),
    /// The edges of the graph nodes that are fewer than this many hops from a traversal's start.
    EdgesWithin(u32),
    /// The artifacts of the graph nodes that a traversal reached, except its start nodes.
    ReachedArtifacts,
}

/// Which copy a merge keeps when the same version of a record arrives more than once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TieBreak {
    /// Any copy. Used for a table's rows, whose copies are identical.
    None,
    /// The copy with the lowest `depth` column. A tie goes to the lowest `node_id`.
    LeastNode,
    /// The copy with the lowest `depth` column. A tie goes to the earliest of the merge's inputs.
    FirstInput,
}

#[derive(Clone, Debug)]
pub(crate) struct Walk {
    pub start: Vec<String>,
    pub rounds: u32,
    pub walkable: Walkable,
    /// The request that is sent to other nodes, from which they work out which edges the search may follow.
    pub request: ExpandRequest,
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregation {
    /// The input's columns: the group keys, followed by the arguments of the aggregate functions.
    pub input: SchemaRef,
    pub groups: usize,
    pub functions: Vec<Arc<AggregateFunctionExpr>>,
    /// Whether the input rows are already partial aggregates to merge, rather than raw values to aggregate.
    pub takes_states: bool,
}

impl Scan {
    /// Returns which end of an edge, `from_node` or `to_node`, this scan copies into the `node_id` column. It is
    /// `from_node` only when a traversal follows edges backward, in which case `family` is the reverse edges.
    pub(crate) fn reached(&self, family: Family) -> Column {
        let walked_back = family == Family::ReverseEdges && matches!(self.rows, RowSelection::EdgesWithin(_));
        if walked_back { Column::FromNode } else { Column::ToNode }
    }
}

impl Step {
    /// Creates a step that reads `input` and has the same columns and order, such as a filter or a limit.
    fn after(input: StepId, steps: &[Self], action: Action, name: &'static str, op_ids: Vec<u64>) -> Self {
        let columns = Arc::clone(&steps[input].columns);
        let order = steps[input].order.clone();
        Self::new(action, vec![input], (name, op_ids), columns, order)
    }

    /// Creates a step. Later passes decide where it runs and which of its columns are needed.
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

    /// Builds a new DAG by passing each step, in order, to `emit`. The step's inputs already refer to the new DAG.
    /// `emit` pushes the steps that replace it, and returns the id of the new step that its consumers should read.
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
