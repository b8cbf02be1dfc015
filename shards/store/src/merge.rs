//! A k-way merge of sorted rows.

use crate::Result;
use crate::rows::Row;

/// A cursor over rows in (key, logseq) order, or in the reverse order.
pub(crate) trait SortedRows {
    /// The current row, or `None` at the end.
    fn row(&self) -> Option<Row<'_>>;

    /// Moves past the current row, which must exist.
    fn advance(&mut self) -> Result<()>;
}

/// Merges several sorted sources into one sorted cursor. Equal rows come in the order of their sources.
pub(crate) struct Merge<S> {
    sources: Vec<S>,
    /// A binary heap of the sources that have a row.
    heap: Vec<usize>,
    backward: bool,
}

impl<S: SortedRows> Merge<S> {
    pub(crate) fn new(sources: Vec<S>, backward: bool) -> Self {
        let mut merge = Self { sources, heap: Vec::new(), backward };
        merge.rebuild();
        merge
    }

    /// Applies `step` to every source, and restarts the merge from their new positions.
    pub(crate) fn reposition(&mut self, step: impl FnMut(&mut S) -> Result<()>) -> Result<()> {
        self.sources.iter_mut().try_for_each(step)?;
        self.rebuild();
        Ok(())
    }

    fn rebuild(&mut self) {
        self.heap.clear();
        self.heap.extend((0..self.sources.len()).filter(|at| self.sources[*at].row().is_some()));
        (0..self.heap.len() / 2).rev().for_each(|at| self.sift_down(at));
    }

    #[inline]
    fn precedes(&self, a: usize, b: usize) -> bool {
        let (a, b) = (self.heap[a], self.heap[b]);
        let (Some(first), Some(second)) = (self.sources[a].row(), self.sources[b].row()) else { return false };
        first.key.cmp(second.key).then(first.logseq.cmp(&second.logseq)).then(a.cmp(&b)).is_lt() != self.backward
    }

    fn sift_down(&mut self, mut at: usize) {
        while 2 * at + 1 < self.heap.len() {
            let left = 2 * at + 1;
            let child = left + usize::from(left + 1 < self.heap.len() && self.precedes(left + 1, left));
            if !self.precedes(child, at) {
                return;
            }
            self.heap.swap(at, child);
            at = child;
        }
    }
}

impl<S: SortedRows> SortedRows for Merge<S> {
    #[inline(always)]
    fn row(&self) -> Option<Row<'_>> {
        self.sources[*self.heap.first()?].row()
    }

    #[inline(always)]
    fn advance(&mut self) -> Result<()> {
        let Some(&top) = self.heap.first() else { return Ok(()) };
        self.sources[top].advance()?;
        if self.sources[top].row().is_none() {
            self.heap.swap_remove(0);
        }
        if self.heap.len() > 1 {
            self.sift_down(0);
        }
        Ok(())
    }
}
