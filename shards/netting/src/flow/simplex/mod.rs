//! The primal network simplex method, for arcs with unlimited capacity.
//!
//! The first spanning tree leaves everything unmatched, so no search for a feasible start is needed. A *pivot* adds an
//! arc that closes a cycle of negative cost, pushes as much as possible round the cycle, and drops an arc that becomes
//! empty. A *sweep* goes through the arcs in *blocks*, and pivots on the best arc of each block.
//!
//! A large problem consists mostly of small clusters of nodes, such as the lots that share a token, with few arcs
//! between the clusters. Pivots in random order would miss the processor's cache at every step. So the nodes of a large
//! problem are renumbered in the order in which they first appear in its arcs, and the arcs are sorted by node. Each
//! short run of consecutive arcs, called a *neighbourhood*, is first optimised by itself. The first sweeps over the
//! whole problem then visit the neighbourhoods in order, and only later sweeps shuffle all the arcs.

mod tree;

use std::ops::Range;

use tree::Tree;

use super::problem::{Arc, Flows, Problem};
use crate::Result;
use crate::cancel::Cancel;

/// How many arcs are examined to choose one pivot. Smaller blocks need more pivots, but compute fewer potentials.
const BLOCK: usize = 32;

/// How many arcs are examined to choose one pivot during the first passes over a large problem, while its arcs are
/// still sorted by node.
const ORDERED_BLOCK: usize = 4;

/// A problem with at least this many arcs is first solved in small runs of consecutive arcs ("neighbourhoods"), which
/// makes better use of the processor's cache.
const LARGE: usize = 1 << 15;

/// The number of arcs in a *neighbourhood*: a run of consecutive arcs of a large problem, which is optimised by itself
/// before the whole problem is.
const NEIGHBOURHOOD: usize = 256;

/// The maximum number of passes that `sweep_in_order` makes over a range of arcs without shuffling them. A large
/// problem gets such passes over each run of `NEIGHBOURHOOD` arcs, and then over all its arcs.
const ORDERED_SWEEPS: usize = 16;

/// How many blocks of arcs are searched for a pivot between checks for cancellation.
const BLOCKS_PER_POLL: usize = 16;

/// Returns whether every potential and reduced cost is sure to fit in 64 bits. `dearest` is the highest arc price. A
/// potential is the cost of a tree path to the root, which has at most `nodes` ordinary arcs and one arc priced at
/// `penalty`.
pub(super) fn fits(nodes: usize, dearest: i64, penalty: i64) -> bool {
    i64::try_from(2 * (nodes as i128 * i128::from(dearest) + 2 * i128::from(penalty))).is_ok()
}

/// A feasible flow, which pivots improve until it is optimal.
pub(crate) struct Simplex {
    tree: Tree,
    arcs: Vec<Arc>,
    /// If the nodes were renumbered, maps each new number to the original node.
    nodes: Option<Vec<u32>>,
    is_ordered: bool,
    /// The state of the random generator that shuffles the arcs.
    rng_state: u64,
}

#[derive(PartialEq, Eq)]
enum Sweep {
    Improved,
    FoundNothing,
    OutOfSteps,
}

impl Simplex {
    pub fn new(problem: Problem) -> Self {
        if problem.arcs.len() < LARGE { Self::as_given(problem) } else { Self::by_neighbourhood(problem) }
    }

    fn as_given(problem: Problem) -> Self {
        Self {
            tree: Tree::new(problem),
            arcs: problem.arcs_with_root().collect(),
            nodes: None,
            is_ordered: false,
            rng_state: 0,
        }
    }

    pub(crate) fn by_neighbourhood(problem: Problem) -> Self {
        let mut numbers = vec![None; problem.supplies.len()];
        let mut nodes = Vec::new();
        let mut number = |node: u32| {
            *numbers[node as usize].get_or_insert_with(|| {
                nodes.push(node);
                nodes.len() as u32 - 1
            })
        };
        let arcs: Vec<_> =
            problem.arcs.iter().map(|arc| Arc { from: number(arc.from), to: number(arc.to), ..*arc }).collect();
        let supplies: Vec<_> = nodes.iter().map(|node| problem.supplies[*node as usize]).collect();
        let mut simplex = Self::as_given(Problem { supplies: &supplies, arcs: &arcs, ..problem });
        let root = supplies.len() as u32;
        simplex
            .arcs
            .sort_by_key(|arc| if arc.from.max(arc.to) == root { arc.from.min(arc.to) } else { arc.from.max(arc.to) });
        Self { nodes: Some(nodes), is_ordered: true, ..simplex }
    }

    /// Pivots until the flow is optimal, or until the work done by this and earlier calls exceeds `steps`. A step is
    /// one arc or tree edge examined. Returns whether the flow is optimal.
    pub fn improve(&mut self, steps: usize, cancel: Cancel) -> Result<bool> {
        let all = 0..self.arcs.len();
        let mut last = Sweep::Improved;
        if std::mem::take(&mut self.is_ordered) {
            for start in all.clone().step_by(NEIGHBOURHOOD) {
                let neighbourhood = start..all.end.min(start + NEIGHBOURHOOD);
                self.shuffle(neighbourhood.clone(), cancel)?;
                self.sweep_in_order(neighbourhood, steps, cancel)?;
            }
            last = self.sweep_in_order(all.clone(), steps, cancel)?;
        }
        while last == Sweep::Improved {
            self.shuffle(all.clone(), cancel)?;
            last = self.sweep(all.clone(), BLOCK, steps, cancel)?;
        }
        Ok(last == Sweep::FoundNothing)
    }

    /// The flow so far. Its arcs form a forest.
    pub fn flows(self) -> Flows {
        let mut flows = self.tree.flows();
        if let Some(nodes) = self.nodes {
            flows
                .iter_mut()
                .for_each(|(arc, _)| (arc.from, arc.to) = (nodes[arc.from as usize], nodes[arc.to as usize]));
        }
        flows
    }

    /// Makes passes over `arcs` without shuffling them, until a pass does not improve the flow or [`ORDERED_SWEEPS`]
    /// passes are done. Returns the outcome of the last pass.
    fn sweep_in_order(&mut self, arcs: Range<usize>, steps: usize, cancel: Cancel) -> Result<Sweep> {
        let mut sweeps = (0..ORDERED_SWEEPS).map(|_| self.sweep(arcs.clone(), ORDERED_BLOCK, steps, cancel));
        sweeps.find(|sweep| !matches!(sweep, Ok(Sweep::Improved))).unwrap_or(Ok(Sweep::Improved))
    }

    /// Makes one pass over `arcs`, `block` arcs at a time, and pivots on the arc of each block that has the most
    /// negative reduced cost. Stops early once the total work exceeds `steps`.
    fn sweep(&mut self, arcs: Range<usize>, block: usize, steps: usize, cancel: Cancel) -> Result<Sweep> {
        let mut outcome = Sweep::FoundNothing;
        for (number, block) in (1..).zip(self.arcs[arcs].chunks(block)) {
            if number % BLOCKS_PER_POLL == 0 {
                cancel.poll()?;
            }
            if let Some(arc) = self.tree.best(block) {
                self.tree.pivot(arc);
                outcome = Sweep::Improved;
            }
            if self.tree.steps > steps {
                return Ok(Sweep::OutOfSteps);
            }
        }
        Ok(outcome)
    }

    /// Shuffles `arcs`, with a fixed seed so that results are repeatable.
    ///
    /// To move more flow through a hub (an intermediate node), pivots must alternate between its incoming and outgoing
    /// arcs. In any fixed order, the arcs that can still improve the flow soon form long runs that are all incoming or
    /// all outgoing. Shuffling mixes the two kinds again.
    fn shuffle(&mut self, arcs: Range<usize>, cancel: Cancel) -> Result<()> {
        let arcs = &mut self.arcs[arcs];
        for last in 1..arcs.len() {
            cancel.poll_at(last)?;
            self.rng_state =
                self.rng_state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            arcs.swap(last, (((self.rng_state >> 32) * (last as u64 + 1)) >> 32) as usize);
        }
        Ok(())
    }
}
