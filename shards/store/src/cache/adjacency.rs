//! The adjacency lists of an image: for each node, its rows, with the fields that a traversal needs stored together.
//!
//! A row's *near* node is the one that its keyspace is keyed by, and its *far* node is the other end of the edge.

use foldhash::HashMap;

use super::NodeId;

/// One row, seen from its near node.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hop {
    pub far: NodeId,
    pub row: u32,
    /// As in [`Image::next`](super::Image::next).
    pub next: u32,
    pub tag: u32,
}

/// Adjacency lists in compressed sparse row (CSR) form, plus the `late` hops added since the last packing. A node's
/// hops are in row order.
#[derive(Debug, Default)]
pub(crate) struct Adjacency {
    starts: Vec<u32>,
    packed: Vec<Hop>,
    late: HashMap<u32, Vec<Hop>>,
    late_hops: usize,
}

impl Adjacency {
    /// Builds the lists. Row `i` has the hop `hop(i)`, and belongs to the `i`th of `nodes`, which are numbers within
    /// the shard.
    pub(super) fn pack(nodes: impl Iterator<Item = u32> + Clone, hop: impl Fn(usize) -> Hop) -> Self {
        let mut starts = vec![0; nodes.clone().max().map_or(0, |node| node as usize + 3)];
        nodes.clone().for_each(|node| starts[node as usize + 2] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut packed = vec![Hop::default(); starts.last().map_or(0, |hops| *hops as usize)];
        // `starts[node + 1]` begins as the node's start and serves as its write cursor. It ends as the next node's
        // start.
        for (row, node) in nodes.enumerate() {
            let free = &mut starts[node as usize + 1];
            packed[*free as usize] = hop(row);
            *free += 1;
        }
        Self { starts, packed, ..Self::default() }
    }

    /// Whether adding this many hops would make `late` so large that the lists should be rebuilt with `pack`.
    pub(super) fn would_overflow(&self, added: usize) -> bool {
        self.late_hops + added > self.packed.len() / 8
    }

    pub(super) fn push(&mut self, node: u32, hop: Hop) {
        self.late.entry(node).or_default().push(hop);
        self.late_hops += 1;
    }

    #[inline]
    fn range(&self, node: u32) -> std::ops::Range<usize> {
        match self.starts.get(node as usize..node as usize + 2) {
            Some(&[start, end]) => start as usize..end as usize,
            _ => 0..0,
        }
    }

    #[inline]
    pub(crate) fn of(&self, node: u32) -> impl Iterator<Item = &Hop> {
        let late = if self.late_hops == 0 { None } else { self.late.get(&node) };
        self.packed[self.range(node)].iter().chain(late.map_or(&[][..], Vec::as_slice))
    }

    pub(super) fn of_mut(&mut self, node: u32) -> impl Iterator<Item = &mut Hop> {
        let range = self.range(node);
        self.packed[range].iter_mut().chain(self.late.get_mut(&node).into_iter().flatten())
    }

    pub(super) fn bytes(&self) -> usize {
        /// The worst case: a late hop with its own list and its own map entry.
        const LATE_BYTES: usize = 128;

        size_of_val(self.starts.as_slice()) + size_of_val(self.packed.as_slice()) + self.late_hops * LATE_BYTES
    }
}
