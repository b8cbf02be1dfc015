//! The steps of a TGKTraversal.
//!
//! A *walk* is a breadth-first search that finds only each graph node's distance from the start. An ordinary scan then
//! reads the records at the graph nodes reached, so the steps after a traversal can run on the shards too.

use std::sync::Arc;

use backsight_functions::expr::Formula;
use backsight_proto::{Constraints, Direction, Emit, ExpandRequest, OperatorType};
use backsight_runtime::{Result, refuse};
use backsight_store::{Column, Family, Logseq, Snapshot};
use datafusion::prelude::lit;
use itertools::Itertools;

use super::build::OperatorOutput;
use super::segment_scan::RECORD;
use super::valid::ValidOperator;
use super::{Action, Builder, Predicate, RowSelection, TieBreak, ValidPlan, Walk};

/// The edges that a traversal may follow.
#[derive(Clone, Debug)]
pub(crate) struct Walkable {
    /// The directions in which edges are followed: `Edges` for forward, `ReverseEdges` for backward, or both in that
    /// order.
    pub families: Vec<Family>,
    /// The conditions that the store checks.
    pub stored: Predicate,
    /// The conditions that are checked on batches afterwards.
    pub rest: Predicate,
}

impl Walkable {
    pub(crate) fn parse(request: &ExpandRequest, snapshot: &Snapshot, warnings: &mut Vec<String>) -> Result<Self> {
        let at = Logseq(request.snapshot);
        let mut stored = Predicate::visible_at(Logseq(request.snapshot));
        let constraints = request.constraints.clone().unwrap_or_default();
        let predicate = Predicate::parse(&constraints, &RECORD, (snapshot, at), warnings)?;
        if let Some(column) = predicate.columns().iter().find(|column| ["node_id", "depth"].contains(&column.as_str()))
        {
            refuse!(
                "a traversal's constraints see only what an edge stores, not `{column}`; filter its output instead"
            );
        }
        let families = match request.direction() {
            Direction::From | Direction::Unspecified => vec![Family::Edges],
            Direction::To => vec![Family::ReverseEdges],
            Direction::Both => vec![Family::Edges, Family::ReverseEdges],
        };
        Ok(Self { families, rest: stored.absorb(predicate), stored })
    }
}

impl Builder<'_> {
    pub(super) fn traversal(
        &mut self,
        plan: &ValidPlan,
        operator: &ValidOperator,
        inputs: &[OperatorOutput],
        at: Logseq,
    ) -> Result<OperatorOutput> {
        let fields = &operator.fields;
        let constraints = fields.constraints.clone().or_else(|| inherited(plan, operator));
        let request =
            ExpandRequest { snapshot: at.0, direction: fields.direction, constraints, ..ExpandRequest::default() };
        let walkable = Walkable::parse(&request, self.snapshot, &mut self.warnings)?;
        if fields.start.is_empty() && inputs.is_empty() {
            self.warnings.push(format!("operator {} has no `start` and no input, so it reaches nothing", operator.id));
        }
        let depth = fields.traversal_depth.map_or(u32::MAX, |depth| u32::try_from(depth).unwrap_or(u32::MAX));
        let inputs = inputs.iter().map(|input| self.filter(*input, Predicate::visible_at(at))).collect_vec();

        // When edges are emitted, the scan after the search reads every edge that leaves a graph node reached. That
        // covers the last hop, so the search itself stops one hop short.
        let rounds = if fields.emit() == Emit::Artifacts { depth } else { depth - 1 };
        let walk = Action::Walk(Walk { start: fields.start.clone(), rounds, walkable: walkable.clone(), request });
        let walk =
            self.add(walk, inputs.iter().map(|input| input.step).unique().collect(), Column::schema(&[]), Vec::new());
        let columns = || Arc::clone(&RECORD);
        if fields.emit() == Emit::Artifacts {
            let step = self.scan(
                vec![Family::Artifacts],
                RowSelection::ReachedArtifacts,
                Predicate::visible_at(at),
                vec![walk],
                columns(),
            );
            return Ok(OperatorOutput::of_records(step, false));
        }

        // If an edge is found twice at the same depth, the merge keeps the copy from the earlier entry of `parts`. So
        // input edges come first, then edges walked forward, and then edges walked backward.
        let mut parts = Vec::new();
        for input in inputs.into_iter().filter(|input| input.may_have_edges) {
            let far = if walkable.families[0] == Family::Edges { Column::ToNode } else { Column::FromNode };
            let first_hop = vec![
                Formula::column(far.name(), &RECORD)?.named(Column::NodeId.name()),
                Formula { expr: lit(1_i64), field: Column::Depth.field() },
            ];
            let edges = self.filter(input, Predicate::of_kind("edge"));
            parts.push(OperatorOutput { step: self.project(edges.step, first_hop, |_| true), ..edges });
        }
        for family in &walkable.families {
            let step = self.scan(
                vec![*family],
                RowSelection::EdgesWithin(depth),
                walkable.stored.clone(),
                vec![walk],
                columns(),
            );
            parts.push(self.filter(OperatorOutput::of_records(step, true), walkable.rest.clone()));
        }
        Ok(self.merge(&parts, TieBreak::FirstInput))
    }
}

/// Returns the constraints that a traversal inherits when the plan gives it none. If its only input is an IndexFilter,
/// the traversal follows only the edge types and roles that the filter selects.
fn inherited(plan: &ValidPlan, traversal: &ValidOperator) -> Option<Constraints> {
    let input = &plan.operators()[*traversal.inputs.iter().exactly_one().ok()?];
    let Constraints { edge_type, role, .. } =
        input.fields.constraints.clone().filter(|_| input.kind == OperatorType::IndexFilter)?;
    Some(Constraints { edge_type, role, ..Constraints::default() })
}
