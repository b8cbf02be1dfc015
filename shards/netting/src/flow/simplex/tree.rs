//! The spanning tree of the simplex method, and its potentials.
//!
//! The tree is kept *strongly feasible* (every empty arc points toward the root), so pivots cannot cycle.
//!
//! The textbook method updates the potentials of the whole subtree that a pivot moves. Here that subtree often hangs
//! from a hub and holds most of the lots, which would take quadratic time. So potentials are computed lazily, when
//! pricing needs them, and a pivot only invalidates those that it changes. Invalidating a potential costs no more than
//! computing it did.

use crate::flow::problem::{Arc, Flows, Problem};

const NONE: u32 = u32::MAX;

/// The tree arc between a node and its parent. Only tree arcs carry flow.
#[derive(Clone, Copy)]
struct Edge {
    parent: u32,
    /// Whether the arc points to the parent.
    upward: bool,
    price: i64,
    flow: i128,
}

impl Edge {
    fn arc(self, node: u32) -> Arc {
        let (from, to) = if self.upward { (node, self.parent) } else { (self.parent, node) };
        Arc { from, to, price: self.price }
    }
}

/// The nodes whose potentials are known form a subtree, because a known node always has a known parent. This is one
/// node's depth in that subtree, and its links to its first child and its siblings there.
#[derive(Clone, Copy)]
struct Known {
    depth: u32,
    first_child: u32,
    next: u32,
    previous: u32,
}

/// Marks a potential that is not known.
const UNKNOWN: i64 = i64::MIN;

pub(super) struct Tree {
    edges: Vec<Edge>,
    /// The cost of sending a unit from each node to the root along the tree.
    potentials: Vec<i64>,
    known: Vec<Known>,
    stack: Vec<u32>,
    /// The work done: arcs priced, and edges walked.
    pub steps: usize,
}

impl Tree {
    pub fn new(Problem { supplies, arcs, penalty }: Problem) -> Self {
        let root = supplies.len();
        let unmatched = |&supply: &i64| Edge {
            parent: root as u32,
            upward: supply >= 0,
            price: penalty,
            flow: supply.unsigned_abs().into(),
        };
        let mut edges: Vec<Edge> = supplies.iter().map(unmatched).collect();
        for arc in arcs.iter().rev().filter(|arc| supplies[arc.from as usize] == 0) {
            edges[arc.from as usize] = Edge { parent: arc.to, upward: true, price: arc.price, flow: 0 };
        }
        let mut potentials = vec![UNKNOWN; root + 1];
        potentials[root] = 0;
        let known = vec![Known { depth: 0, first_child: NONE, next: NONE, previous: NONE }; root + 1];
        Self { edges, potentials, known, stack: Vec::new(), steps: 0 }
    }

    /// The arcs that carry flow between two lots or hubs. They form a forest.
    pub fn flows(self) -> Flows {
        let root = self.edges.len() as u32;
        let carrying = (0..root).zip(self.edges).filter(|(_, edge)| edge.flow > 0 && edge.parent != root);
        carrying.map(|(node, edge)| (edge.arc(node), edge.flow)).collect()
    }

    /// The arc of `arcs` with the most negative reduced cost, if any is negative.
    pub fn best(&mut self, arcs: &[Arc]) -> Option<Arc> {
        self.steps += arcs.len();
        let (mut best, mut most) = (None, 0);
        for &arc in arcs {
            let saving = self.potential(arc.from) - self.potential(arc.to) - arc.price;
            if saving > most {
                (best, most) = (Some(arc), saving);
            }
        }
        best
    }

    #[inline(always)]
    fn potential(&mut self, node: u32) -> i64 {
        if self.potentials[node as usize] == UNKNOWN {
            self.compute_potentials(node);
        }
        self.potentials[node as usize]
    }

    /// Computes the potentials on the path from a node's nearest known ancestor down to the node.
    #[inline(never)]
    fn compute_potentials(&mut self, mut node: u32) {
        while self.potentials[node as usize] == UNKNOWN {
            self.stack.push(node);
            node = self.edges[node as usize].parent;
        }
        self.steps += self.stack.len();
        while let Some(node) = self.stack.pop() {
            let Edge { parent, upward, price, .. } = self.edges[node as usize];
            self.potentials[node as usize] = self.potentials[parent as usize] + if upward { price } else { -price };
            let above = &mut self.known[parent as usize];
            let depth = above.depth + 1;
            let next = std::mem::replace(&mut above.first_child, node);
            self.known[node as usize] = Known { depth, first_child: NONE, next, previous: NONE };
            if next != NONE {
                self.known[next as usize].previous = node;
            }
        }
    }

    /// Marks the potentials of `top`, which must be known, and of all nodes below it as unknown.
    fn invalidate(&mut self, top: u32) {
        let Known { next, previous, .. } = self.known[top as usize];
        match previous {
            NONE => self.known[self.edges[top as usize].parent as usize].first_child = next,
            _ => self.known[previous as usize].next = next,
        }
        if next != NONE {
            self.known[next as usize].previous = previous;
        }
        self.stack.push(top);
        while let Some(node) = self.stack.pop() {
            self.potentials[node as usize] = UNKNOWN;
            let mut child = self.known[node as usize].first_child;
            while child != NONE {
                self.stack.push(child);
                child = self.known[child as usize].next;
            }
        }
    }

    /// Brings `arc` into the tree. The potentials of both its ends must be known.
    pub fn pivot(&mut self, arc: Arc) {
        // The cycle runs from the apex down to `arc.from`, along the arc, and up again. The leaving arc is the one with
        // least flow among those that oppose the cycle. On a tie it must be the last, to keep the tree strongly
        // feasible.
        let (mut down, mut up) = (arc.from, arc.to);
        let mut least_down = (i128::MAX, NONE);
        let mut least_up = (i128::MAX, NONE);
        while down != up {
            self.steps += 1;
            if self.known[down as usize].depth > self.known[up as usize].depth {
                let edge = &self.edges[down as usize];
                if edge.upward && edge.flow < least_down.0 {
                    least_down = (edge.flow, down);
                }
                down = edge.parent;
            } else {
                let edge = &self.edges[up as usize];
                if !edge.upward && edge.flow <= least_up.0 {
                    least_up = (edge.flow, up);
                }
                up = edge.parent;
            }
        }
        let apex = up;
        let upward = least_down.0 < least_up.0;
        let (units, leaving) = if upward { least_down } else { least_up };
        if units > 0 {
            self.push(arc.from, apex, -units);
            self.push(arc.to, apex, units);
        }

        // The subtree below the leaving arc is attached by the entering arc instead, so reverse the path between the
        // two arcs.
        self.invalidate(leaving);
        let (mut node, parent) = if upward { (arc.from, arc.to) } else { (arc.to, arc.from) };
        let mut edge = Edge { parent, upward, price: arc.price, flow: units };
        loop {
            let old = std::mem::replace(&mut self.edges[node as usize], edge);
            if node == leaving {
                break;
            }
            edge = Edge { parent: node, upward: !old.upward, ..old };
            node = old.parent;
        }
    }

    /// Sends units from a node up to its ancestor.
    fn push(&mut self, mut node: u32, ancestor: u32, units: i128) {
        while node != ancestor {
            let edge = &mut self.edges[node as usize];
            edge.flow += if edge.upward { units } else { -units };
            node = edge.parent;
        }
    }
}
