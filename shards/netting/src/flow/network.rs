//! The flow network, whose nodes are lots and *hubs* (intermediate nodes that let many pairs of lots share arcs).
//! Building it fails if it exceeds a size limit. It is solved one connected component at a time, and the flows on its
//! arcs are then decomposed into transfers between lots.

use itertools::Itertools;
use rayon::prelude::*;

use super::disjoint_sets::DisjointSets;
use super::problem::{Arc, Flows, Problem};
use super::simplex;
use crate::cancel::Cancel;
use crate::limits::{MAX_ARCS, MAX_ROWS, PARALLEL_LOTS};
use crate::lot::Lot;
use crate::solve::buckets::{Buckets, Entry};
use crate::{NettingError, Result};

/// A lot as the flow network sees it. Only lots with a non-null day are included, since no others can be matched.
/// `node` is the lot's position in the bag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Leg {
    pub magnitude: u64,
    pub day: i64,
    pub node: u32,
}

impl Leg {
    pub fn by_day(&self) -> (i64, u32) {
        (self.day, self.node)
    }
}

/// An amount that goes from one lot to another.
pub(super) struct Transfer {
    pub from: u32,
    pub to: u32,
    pub units: i64,
    pub price: i64,
}

/// An acyclic flow network. The first nodes are the lots being netted, in order. The rest are hubs: intermediate nodes
/// that only pass flow on.
pub(super) struct Network<'a> {
    nodes: usize,
    arcs: Vec<Arc>,
    place: &'a str,
    pub cancel: Cancel<'a>,
}

impl<'a> Network<'a> {
    pub fn new(lots: usize, place: &'a str, cancel: Cancel<'a>) -> Self {
        Self { nodes: lots, arcs: Vec::new(), place, cancel }
    }

    /// Adds a hub. The caller must give the hub at least one outgoing arc, and must add all its outgoing arcs before
    /// any incoming arc.
    pub fn hub(&mut self) -> Result<u32> {
        if self.nodes == MAX_ROWS {
            return Err(self.too_large(MAX_ROWS, "nodes"));
        }
        self.nodes += 1;
        Ok(self.nodes as u32 - 1)
    }

    pub fn link(&mut self, from: u32, to: u32, price: i64) -> Result<()> {
        self.has_room_for(1)?;
        self.arcs.push(Arc { from, to, price });
        self.cancel.poll_at(self.arcs.len())
    }

    /// Links each sender to each of `targets`, which are `(node, price)` pairs. Routes the links through one new
    /// intermediate node (a hub) if that takes fewer arcs.
    pub fn link_all(&mut self, mut senders: impl ExactSizeIterator<Item = u32>, targets: &[(u32, i64)]) -> Result<()> {
        let fan_out =
            |network: &mut Self, from| targets.iter().try_for_each(|&(to, price)| network.link(from, to, price));
        if senders.len() * targets.len() <= senders.len() + targets.len() {
            return senders.try_for_each(|sender| fan_out(self, sender));
        }
        let hub = self.hub()?;
        fan_out(self, hub)?;
        senders.try_for_each(|sender| self.link(sender, hub, 0))
    }

    pub fn has_room_for(&self, arcs: usize) -> Result<()> {
        if self.arcs.len() + arcs <= MAX_ARCS { Ok(()) } else { Err(self.too_large(MAX_ARCS, "arcs")) }
    }

    pub fn too_large(&self, limit: usize, of: &str) -> NettingError {
        let advice = "put it under a partition or after cheaper steps, or lower its window, cap or amount_bps";
        NettingError::at(self.place, format!("this flow needs more than the limit of {limit} {of}; {advice}"))
    }

    /// Finds the cheapest set of transfers. Each unit left unmatched, at a sender or at a receiver, costs `penalty`.
    pub fn solve(mut self, bag: &[Lot], penalty: i64) -> Result<Vec<Transfer>> {
        let dearest = self.arcs.iter().map(|arc| arc.price).max().unwrap_or(0);
        if !simplex::fits(self.nodes, dearest, penalty) {
            let problem = "its costs are too large to add up in 64 bits over this many lots; scale them down";
            return Err(NettingError::at(self.place, problem));
        }
        let components = self.components()?;
        let cancel = self.cancel;
        let solve = |component: Component| component.solve(bag, penalty, cancel);
        let solved: Vec<_> = if bag.len() <= PARALLEL_LOTS {
            components.into_iter().map(solve).collect()
        } else {
            components.into_par_iter().map(solve).collect()
        };
        solved.into_iter().flatten_ok().collect()
    }

    fn components(&mut self) -> Result<Vec<Component>> {
        let mut sets = DisjointSets::new(self.nodes);
        for (step, arc) in self.arcs.iter().enumerate() {
            self.cancel.poll_at(step)?;
            sets.union(arc.from, arc.to);
        }
        let entries = (0..self.nodes as u32).map(|position| Entry { key: sets.find(position).into(), position });
        // `homes` gives each node's component, and its number within that component.
        let mut components = Vec::new();
        let mut homes = vec![(0, 0); self.nodes];
        for members in Buckets::sort(entries.collect()).iter().filter(|members| members.len() > 1) {
            members.iter().zip(0..).for_each(|(member, local)| homes[member.at()] = (components.len() as u32, local));
            components
                .push(Component { nodes: members.iter().map(|member| member.position).collect(), arcs: Vec::new() });
        }
        for (step, Arc { from, to, price }) in std::mem::take(&mut self.arcs).into_iter().enumerate() {
            self.cancel.poll_at(step)?;
            let (component, from) = homes[from as usize];
            let (_, to) = homes[to as usize];
            components[component as usize].arcs.push(Arc { from, to, price });
        }
        Ok(components)
    }
}

/// A connected component of the network. Its arcs refer to positions in `nodes`.
struct Component {
    nodes: Vec<u32>,
    arcs: Vec<Arc>,
}

impl Component {
    fn solve(self, bag: &[Lot], penalty: i64, cancel: Cancel) -> Result<Vec<Transfer>> {
        let supplies = self.nodes.iter().map(|&node| bag.get(node as usize).map_or(0, |lot| lot.amount)).collect_vec();
        let flows = Problem { supplies: &supplies, arcs: &self.arcs, penalty }.solve(cancel)?;
        Ok(self.decompose(&supplies, flows))
    }

    /// Decomposes the flows on arcs into transfers between lots, by following each sender's units through the hubs,
    /// lowest ids first.
    fn decompose(&self, supplies: &[i64], mut flows: Flows) -> Vec<Transfer> {
        flows.sort_unstable_by_key(|(arc, _)| (arc.from, arc.to));
        // For each node, its first outgoing arc that has any flow left.
        let mut next = vec![flows.len(); supplies.len()];
        flows.iter().enumerate().rev().for_each(|(at, (arc, _))| next[arc.from as usize] = at);
        let mut transfers = Vec::new();
        let mut path = Vec::new();
        for sender in (0..supplies.len()).filter(|&node| supplies[node] > 0) {
            while flows.get(next[sender]).is_some_and(|(arc, _)| arc.from as usize == sender) {
                let mut node = sender;
                let mut units = i128::MAX;
                let mut price = 0;
                while supplies[node] >= 0 {
                    let (arc, left) = flows[next[node]];
                    path.push(node);
                    node = arc.to as usize;
                    units = units.min(left);
                    price += arc.price;
                }
                for passed in path.drain(..) {
                    let left = &mut flows[next[passed]].1;
                    *left -= units;
                    next[passed] += usize::from(*left == 0);
                }
                transfers.push(Transfer { from: self.nodes[sender], to: self.nodes[node], units: units as i64, price });
            }
        }
        transfers
    }
}
