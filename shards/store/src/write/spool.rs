//! Holds unsorted rows by lane until their write is over, on disk once they outgrow a budget.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use backsight_key::record;
use itertools::Itertools;

use crate::rows::{Row, Rows};
use crate::sort::{Block, SpillFile};
use crate::{Family, Lane, Result, ShardCount, StoreError};

const FAMILIES: [Family; 3] = [Family::Artifacts, Family::Edges, Family::ReverseEdges];

#[derive(Default)]
struct Pile {
    spilled: Vec<Block>,
    framed: Vec<u8>,
}

pub(super) struct Spool {
    shards: ShardCount,
    budget: usize,
    /// By shard, then by position in [`FAMILIES`].
    piles: Vec<[Pile; 3]>,
    buffered: usize,
    file: Arc<SpillFile>,
    /// Gives the new block of each pile, if it has one.
    writing: Option<JoinHandle<Result<Vec<Option<Block>>>>>,
    key: Vec<u8>,
}

impl Spool {
    pub(super) fn new(shards: ShardCount, budget: usize) -> Self {
        let piles = shards.iter().map(|_| Default::default()).collect();
        Self { shards, budget, piles, buffered: 0, file: Arc::default(), writing: None, key: Vec::new() }
    }

    /// Adds `row` under the key of an artifact.
    pub(super) fn push_artifact(&mut self, id: &[u8], row: Row<'_>) -> Result<()> {
        self.key.clear();
        record::write_artifact(&mut self.key, id);
        self.push(id, 0, row)
    }

    /// Adds `row` under both keys of an edge.
    pub(super) fn push_edge(
        &mut self,
        [from, to]: [&[u8]; 2],
        edge_type: u32,
        role: &[u8],
        row: Row<'_>,
    ) -> Result<()> {
        for (family, near, far) in [(1, from, to), (2, to, from)] {
            self.key.clear();
            record::write_edge(&mut self.key, FAMILIES[family].key_kind(), near, edge_type, far, role);
            self.push(near, family, row)?;
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, node: &[u8], family: usize, row: Row<'_>) -> Result<()> {
        let framed = &mut self.piles[self.shards.route(node).index()][family].framed;
        let before = framed.len();
        Row { key: &self.key, ..row }.write_framed(framed);
        self.buffered += framed.len() - before;
        if self.buffered < self.budget {
            return Ok(());
        }
        self.spill()
    }

    /// Hands the buffered rows to a thread, which writes them while the next come.
    fn spill(&mut self) -> Result<()> {
        self.settle()?;
        self.buffered = 0;
        let room = |pile: &mut Pile| {
            let fresh = Vec::with_capacity(pile.framed.len() * 9 / 8);
            std::mem::replace(&mut pile.framed, fresh)
        };
        let (full, file) = (self.piles.iter_mut().flatten().map(room).collect_vec(), Arc::clone(&self.file));
        let write =
            move || full.iter().map(|framed| (!framed.is_empty()).then(|| file.append(framed)).transpose()).collect();
        let writing = thread::Builder::new().spawn(write);
        self.writing = Some(writing.map_err(|error| StoreError::unavailable("start a thread", error))?);
        Ok(())
    }

    /// Waits for the rows that are being written.
    pub(super) fn settle(&mut self) -> Result<()> {
        let Some(writing) = self.writing.take() else { return Ok(()) };
        let blocks = writing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        self.piles.iter_mut().flatten().zip(blocks).for_each(|(pile, block)| pile.spilled.extend(block));
        Ok(())
    }

    /// Each lane that has rows, with a way to read them in the order in which they came.
    pub(super) fn lanes(&self) -> Vec<(Lane, Blocks<'_>)> {
        assert!(self.writing.is_none(), "a spool is settled before it is read");
        let lanes = self.shards.iter().flat_map(|shard| FAMILIES.map(|family| family.in_shard(shard)));
        lanes
            .zip(self.piles.iter().flatten())
            .filter(|(_, pile)| !pile.spilled.is_empty() || !pile.framed.is_empty())
            .map(|(lane, pile)| (lane, Blocks { pile, file: &self.file }))
            .collect()
    }
}

/// The rows of one lane.
pub(super) struct Blocks<'a> {
    pile: &'a Pile,
    file: &'a SpillFile,
}

impl Blocks<'_> {
    pub(super) fn iter(&self) -> impl Iterator<Item = Result<Rows>> {
        let buffered = || {
            Rows::from_framed(self.pile.framed.clone()).ok_or_else(|| StoreError::unavailable("spool", "a row is torn"))
        };
        self.pile.spilled.iter().map(|block| self.file.read(*block)).chain(std::iter::once_with(buffered))
    }
}
