//! Cost scaling by push and relabel, after Goldberg and Tarjan.
//!
//! A flow is *ε-optimal* if, under some node potentials, no arc with residual capacity has a reduced cost below `-ε`.
//! An arc is *admissible* if it has residual capacity and a negative reduced cost. Each phase divides `ε` by
//! `SCALING_FACTOR`, saturates every admissible arc, and then pushes the resulting excesses along admissible arcs until
//! no excess is left.
//!
//! All costs are first multiplied by a factor greater than the number of nodes. A cycle of negative cost then costs
//! less than -1 per arc on average, which is impossible once `ε` is 1. So at that point the flow is optimal.

use std::collections::VecDeque;
use std::ops::Range;

use super::problem::{Flows, Problem};
use crate::Result;
use crate::cancel::Cancel;

/// What each phase divides `ε` by.
const SCALING_FACTOR: i64 = 16;

/// A global relabel runs after this many ordinary relabels per node.
const RELABELS_PER_GLOBAL_RELABEL: usize = 1;

/// `is_optimal` gives up once it has made this many node visits for each node in the graph.
const PROOF_VISITS: usize = 16;

/// The greatest magnitude of a cost or a potential, so that reduced costs fit in 64 bits.
const BOUND: i64 = 1 << 61;

/// Finds a minimum-cost flow. Returns `None` if the amounts, costs or potentials are too large for 64-bit arithmetic.
pub(crate) fn solve(problem: Problem, cancel: Cancel) -> Result<Option<Flows>> {
    let Some((mut graph, positions)) = ResidualGraph::new(problem) else { return Ok(None) };
    loop {
        graph.epsilon = (graph.epsilon / SCALING_FACTOR).max(1);
        graph.refine(cancel)?;
        if graph.overflowed {
            return Ok(None);
        }
        if graph.epsilon == 1 || (graph.epsilon < graph.cost_scale && graph.is_optimal(cancel)?) {
            let flows = problem
                .arcs
                .iter()
                .zip(positions)
                .map(|(&arc, at)| (arc, graph.residual_arcs[at as usize].reverse_capacity.into()));
            return Ok(Some(flows.filter(|(_, flow)| *flow > 0).collect()));
        }
    }
}

/// One direction of an arc, with its residual capacity.
#[derive(Clone, Copy, Default)]
struct ResidualArc {
    to: u32,
    /// The index in `residual_arcs` of the arc's opposite direction.
    reverse: u32,
    cost: i64,
    capacity: i64,
    /// A copy of the opposite direction's capacity, so that a global relabel need not fetch that arc. On a forward arc,
    /// this equals the arc's flow.
    reverse_capacity: i64,
}

struct ResidualGraph {
    /// The arcs, grouped by source node.
    residual_arcs: Vec<ResidualArc>,
    /// Where each node's arcs start in `residual_arcs`.
    first: Vec<u32>,
    /// For each node, where the search for an admissible arc (one with spare capacity and a negative reduced cost)
    /// resumes. The node's earlier arcs are known not to be admissible.
    current: Vec<u32>,
    excesses: Vec<i128>,
    /// Each node's potential. A potential only ever decreases.
    potentials: Vec<i64>,
    /// The factor by which the problem's arc prices are multiplied to give this graph's costs. It exceeds the number of
    /// nodes, so the flow is optimal once `epsilon` is 1.
    cost_scale: i64,
    epsilon: i64,
    relabels: usize,
    overflowed: bool,
}

impl ResidualGraph {
    /// Builds the residual graph of the zero flow, and returns it with the index of each arc's forward direction.
    /// Returns `None` if the total supply or a cost is too large for 64-bit arithmetic.
    fn new(problem: Problem) -> Option<(Self, Vec<u32>)> {
        let Problem { supplies, arcs, .. } = problem;
        let nodes = supplies.len() + 1;
        let cost_scale = supplies.len() as i64 + 2;
        let total = supplies.iter().try_fold(0i64, |total, supply| total.checked_add(supply.checked_abs()?))?;
        let dearest = problem
            .arcs_with_root()
            .map(|arc| arc.price)
            .max()?
            .checked_mul(cost_scale)
            .filter(|&cost| cost < BOUND)?;

        // The most flow that can pass through each node. It serves as the capacity of the node's arcs.
        let mut most: Vec<i64> = supplies.iter().map(|supply| supply.abs()).chain([total]).collect();
        for arc in arcs.iter().filter(|arc| supplies[arc.from as usize] == 0) {
            most[arc.from as usize] = most[arc.from as usize].saturating_add(most[arc.to as usize]).min(total);
        }
        let mut first = vec![0u32; nodes + 1];
        problem.arcs_with_root().flat_map(|arc| [arc.from, arc.to]).for_each(|node| first[node as usize + 1] += 1);
        (0..nodes).for_each(|node| first[node + 1] += first[node]);

        let mut residual_arcs = vec![ResidualArc::default(); first[nodes] as usize];
        let mut next = first.clone();
        let place = problem.arcs_with_root().map(|arc| {
            let (from, to) = (arc.from as usize, arc.to as usize);
            let forward = next[from];
            let backward = next[to];
            let cost = arc.price * cost_scale;
            let capacity = most[from].min(most[to]);
            residual_arcs[forward as usize] =
                ResidualArc { to: arc.to, reverse: backward, cost, capacity, reverse_capacity: 0 };
            residual_arcs[backward as usize] =
                ResidualArc { to: arc.from, reverse: forward, cost: -cost, capacity: 0, reverse_capacity: capacity };
            (next[from], next[to]) = (forward + 1, backward + 1);
            forward
        });
        let positions = place.collect();

        let mut excesses: Vec<i128> = supplies.iter().map(|&supply| supply.into()).collect();
        excesses.push(-excesses.iter().sum::<i128>());
        let current = first.clone();
        let potentials = vec![0; nodes];
        let graph = Self {
            residual_arcs,
            first,
            current,
            excesses,
            potentials,
            cost_scale,
            epsilon: dearest,
            relabels: 0,
            overflowed: false,
        };
        Some((graph, positions))
    }

    fn nodes(&self) -> usize {
        self.potentials.len()
    }

    fn out(&self, node: usize) -> Range<usize> {
        self.first[node] as usize..self.first[node + 1] as usize
    }

    fn is_admissible(&self, node: usize, arc: &ResidualArc) -> bool {
        arc.capacity > 0 && arc.cost + self.potentials[node] < self.potentials[arc.to as usize]
    }

    /// Runs one scaling phase: adjusts the flow and the potentials until no arc with spare capacity has a reduced cost
    /// below `-epsilon`.
    fn refine(&mut self, cancel: Cancel) -> Result<()> {
        for node in 0..self.nodes() {
            cancel.poll_at(node)?;
            for at in self.out(node) {
                if self.is_admissible(node, &self.residual_arcs[at]) {
                    self.push(node, at, self.residual_arcs[at].capacity);
                }
            }
        }
        let mut active: VecDeque<usize> = (0..self.nodes()).filter(|&node| self.excesses[node] > 0).collect();
        let mut global_relabel_at = self.relabels;
        let mut step = 0;
        while let Some(node) = active.pop_front() {
            if self.relabels >= global_relabel_at {
                self.global_relabel(cancel)?;
                global_relabel_at = self.relabels + RELABELS_PER_GLOBAL_RELABEL * self.nodes();
            }
            while self.excesses[node] > 0 && !self.overflowed {
                step += 1;
                cancel.poll_at(step)?;
                active.extend(self.advance(node));
            }
        }
        Ok(())
    }

    /// Does one push or relabel to reduce a node's excess. If a push gives an excess to a node that had none, returns
    /// that node.
    fn advance(&mut self, node: usize) -> Option<usize> {
        let at = self.admissible_or_relabel(node)?;
        let ResidualArc { to, capacity, .. } = self.residual_arcs[at];
        let (to, had) = (to as usize, self.excesses[to as usize]);
        // Look ahead: if `to` has no arc on which to push the flow onward, it would only send the flow back. In that
        // case, relabel `to` and skip the push.
        if had >= 0 {
            self.admissible_or_relabel(to)?;
        }
        self.push(node, at, self.excesses[node].min(capacity.into()) as i64);
        (had <= 0 && self.excesses[to] > 0).then_some(to)
    }

    fn push(&mut self, node: usize, at: usize, units: i64) {
        let ResidualArc { to, reverse, .. } = self.residual_arcs[at];
        for (arc, units) in [(at, units), (reverse as usize, -units)] {
            self.residual_arcs[arc].capacity -= units;
            self.residual_arcs[arc].reverse_capacity += units;
        }
        self.excesses[node] -= i128::from(units);
        self.excesses[to as usize] += i128::from(units);
    }

    /// Returns an admissible arc out of `node`: one with spare capacity and a negative reduced cost. If there is none,
    /// lowers the node's potential as far as `epsilon` allows, and returns `None`.
    fn admissible_or_relabel(&mut self, node: usize) -> Option<usize> {
        let Range { start, end } = self.out(node);
        if let Some(at) =
            (self.current[node] as usize..end).find(|&at| self.is_admissible(node, &self.residual_arcs[at]))
        {
            self.current[node] = at as u32;
            return Some(at);
        }
        let open = self.residual_arcs[start..end].iter().filter(|arc| arc.capacity > 0);
        let level = open.map(|arc| self.potentials[arc.to as usize] - arc.cost).max();
        self.relabels += 1;
        self.lower(node, level.map_or(0, |level| self.potentials[node] - level) + self.epsilon);
        None
    }

    fn lower(&mut self, node: usize, by: i64) {
        let potential = self.potentials[node].saturating_sub(by);
        self.overflowed |= potential < -BOUND;
        self.potentials[node] = potential.max(-BOUND);
        self.current[node] = self.first[node];
    }

    /// Relabels all nodes at once, by their distance from a deficit in units of ε, so that every excess has an
    /// admissible path to a deficit.
    fn global_relabel(&mut self, cancel: Cancel) -> Result<()> {
        let mut distances: Vec<u32> =
            self.excesses.iter().map(|&excess| if excess < 0 { 0 } else { u32::MAX }).collect();
        let mut buckets = vec![(0..self.nodes()).filter(|&node| distances[node] == 0).collect::<Vec<_>>()];
        let mut unreached = self.excesses.iter().filter(|&&excess| excess > 0).count();
        let mut distance = 0;
        while unreached > 0 && distance < buckets.len() {
            let Some(node) = buckets[distance].pop() else {
                distance += 1;
                continue;
            };
            if distances[node] as usize != distance {
                continue;
            }
            cancel.poll_at(node)?;
            unreached -= usize::from(self.excesses[node] > 0);
            for arc in self.residual_arcs[self.out(node)].iter().filter(|arc| arc.reverse_capacity > 0) {
                let from = arc.to as usize;
                let reduced = self.potentials[from] - arc.cost - self.potentials[node];
                let further = distance + if reduced < 0 { 0 } else { (reduced / self.epsilon) as usize + 1 };
                if further < self.nodes().min(distances[from] as usize) {
                    distances[from] = further as u32;
                    buckets.resize(buckets.len().max(further + 1), Vec::new());
                    buckets[further].push(from);
                }
            }
        }
        for (node, own) in distances.into_iter().enumerate() {
            self.lower(node, self.epsilon.saturating_mul(distance.min(own as usize) as i64));
        }
        Ok(())
    }

    /// Tries, with bounded work, to prove the flow optimal. The proof is a set of integer potentials under which no arc
    /// with spare capacity has a negative reduced cost, at the original (unscaled) prices. On success the caller skips
    /// the remaining scaling phases, which seldom change the cost.
    fn is_optimal(&self, cancel: Cancel) -> Result<bool> {
        let mut potentials: Vec<i64> = self.potentials.iter().map(|potential| potential / self.cost_scale).collect();
        let mut queue = (0..self.nodes()).collect::<VecDeque<_>>();
        let mut queued = vec![true; self.nodes()];
        for step in 0..PROOF_VISITS * self.nodes() {
            cancel.poll_at(step)?;
            let Some(node) = queue.pop_front() else { return Ok(true) };
            queued[node] = false;
            for arc in self.residual_arcs[self.out(node)].iter().filter(|arc| arc.capacity > 0) {
                let to = arc.to as usize;
                let most = potentials[node].saturating_add(arc.cost / self.cost_scale);
                if most < potentials[to] {
                    potentials[to] = most;
                    if !std::mem::replace(&mut queued[to], true) {
                        queue.push_back(to);
                    }
                }
            }
        }
        Ok(false)
    }
}
