//! The adjacency lists of an image: for each node, its rows, with the fields that a traversal needs stored together.
//!
//! A row's *near* node is the one that its keyspace is keyed by, and its *far* node is the other end of the edge.

use foldhash::HashMap;

use super::NodeId;

/// One entry of an adjacency list: a row of the image, with the fields that a traversal needs. `far` is the id that
/// following the edge leads to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hop {
    pub far: NodeId,
    pub row: u32,
    /// A copy of the row's [`Image::next`](super::Image::next): the row number of the same key's next version.
    pub next: u32,
    pub tag: u32,
}

/// The adjacency lists of an image. Most entries are in `packed`, in compressed sparse row (CSR) form. Entries added
/// since `packed` was built are in `late`. Each list is sorted by row number.
#[derive(Debug, Default)]
pub(crate) struct Adjacency {
    starts: Vec<u32>,
    packed: Vec<Hop>,
    late: HashMap<u32, Vec<Hop>>,
    late_hops: usize,
}

impl Adjacency {
    /// Builds the adjacency lists. For row `i`, `hop(i)` is the list entry, and the `i`th item of `nodes` says whose
    /// list it goes in. Those items are ids, given as their numbers within the shard.
    pub(super) fn pack(nodes: impl Iterator<Item = u32> + Clone, hop: impl Fn(usize) -> Hop) -> Self {
        let mut starts = vec![0; nodes.clone().max().map_or(0, |node| node as usize + 3)];
        nodes.clone().for_each(|node| starts[node as usize + 2] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut packed = vec![Hop::default(); starts.last().map_or(0, |hops| *hops as usize)];
        // `starts[node + 1]` first holds the offset of `node`'s list, and advances as that list is filled. So it ends
        // up holding the offset of the next node's list, as CSR form requires.
        for (row, node) in nodes.enumerate() {
            let free = &mut starts[node as usize + 1];
            packed[*free as usize] = hop(row);
            *free += 1;
        }
        Self { starts, packed, ..Self::default() }
    }

    /// Checks whether `added` more entries would make the overflow map `late` so large that all the lists should be
    /// rebuilt with `pack`.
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
        /// The most memory that one entry of `late` can use, which is when it needs a list and a map entry to itself.
        const LATE_BYTES: usize = 128;

        size_of_val(self.starts.as_slice()) + size_of_val(self.packed.as_slice()) + self.late_hops * LATE_BYTES
    }
}
