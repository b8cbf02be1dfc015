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

/// A node's depth, first child and siblings, counting only the nodes whose potentials are currently computed ("known").
/// Those nodes form a subtree at the top of the spanning tree, because a known node always has a known parent.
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
    /// The work done so far: the number of arcs whose reduced cost was computed, plus the tree edges followed.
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

    /// Returns the tree arcs that carry flow, except those to or from the root, whose flow is the unmatched amounts.
    /// The returned arcs form a forest.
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

    /// Marks the potentials of `top` and all its descendants as `UNKNOWN`. The potential of `top` must be known on
    /// entry.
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
        // Adding `arc` closes a cycle. It runs from the apex (the lowest common ancestor of the arc's ends) down to
        // `arc.from`, along the arc, and back up. Of the tree arcs that point against this direction, the one with the
        // least flow leaves the tree. A tie must go to the last such arc in the cycle. That keeps every empty tree arc
        // pointing toward the root, which stops pivots from repeating forever.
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

        // Removing the leaving arc detaches the subtree below it, and the entering arc reattaches that subtree at
        // another node. So reverse the parent links on the path between the two arcs.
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
