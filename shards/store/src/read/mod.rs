//! Reads: scans of one keyspace as Arrow batches, and the steps of a traversal.
//!
//! A read is served from the keyspace's cached image if there is one (`warm`), and otherwise from its segments
//! (`cold`). Both paths give the same rows.

mod cold;
mod columns;
mod epoch;
mod filter;
mod scan;
mod snapshot;
mod warm;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::AsArray;
use backsight_memory::unaccounted;
use cold::Cold;
pub use columns::Column;
use columns::Layout;
pub use epoch::Numbered;
pub use filter::{BoundFilter, Filter};
use parking_lot::Mutex;
use scan::State;
pub use scan::{Access, Batches, Scan, Seeds};
pub(crate) use snapshot::ArtifactVersion;
pub use snapshot::Snapshot;
use warm::{ImageFilter, Warm};

use crate::cache::{CachedImage, Generation};
use crate::segment::{Caching, Fetch};
use crate::simd::Kernels;
use crate::{Family, Keyspace, NodeId, ReadProgress, Result, ShardId};

/// The most rows in a batch, unless all its columns are numbers.
const BATCH_ROWS: usize = 8 << 10;

/// A batch ends once it holds this many bytes of attrs.
const BATCH_BYTES: usize = 2 << 20;

/// The estimated cost of looking up one artifact id in decoded segments. The unit is the cost of adding one row to an
/// image.
const PROBE_COST: u64 = 16;

/// The accelerations that a reader may use. They do not affect query results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accelerations {
    /// Whether filters may use SIMD instructions.
    pub simd: bool,
    /// Whether a read may skip segments by using their Bloom filters and logseq ranges.
    pub filters: bool,
    /// Whether a read may use the caches of images and of decoded segments.
    pub cache: bool,
}

impl Default for Accelerations {
    fn default() -> Self {
        Self { simd: true, filters: true, cache: true }
    }
}

/// Reads one snapshot for one query. Clones share one mapping from ids to `NodeId` numbers.
#[derive(Clone, Debug)]
pub struct Reader {
    snapshot: Snapshot,
    accelerations: Accelerations,
    kernels: Kernels,
    generation: Arc<Generation>,
    /// The images that this query has used. Holding them keeps them from being evicted before the query's next round.
    held: Arc<Mutex<BTreeMap<Keyspace, Arc<CachedImage>>>>,
}

impl Reader {
    /// Begins reading a snapshot.
    pub fn new(snapshot: Snapshot, accelerations: Accelerations) -> Self {
        let generation = match accelerations.cache {
            true => snapshot.store.components.cache.generation(),
            false => Arc::new(Generation::new(snapshot.shards(), 0, None)),
        };
        let kernels = if accelerations.simd { Kernels::best() } else { Kernels::SCALAR };
        Self { snapshot, accelerations, kernels, generation, held: Arc::default() }
    }

    /// The snapshot that it reads.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Returns the implementation of the column filters (SIMD or scalar) that this reader uses.
    pub fn kernels(&self) -> Kernels {
        self.kernels
    }

    /// Returns the `NodeId` for each id, interning the ids that are new.
    pub fn intern(&self, ids: &[impl AsRef<[u8]>]) -> Result<Vec<NodeId>> {
        unaccounted(|| self.generation.names.intern(ids))
    }

    /// Calls `each` with the text of each id in `nodes`. `each` must not use the reader, because the table of interned
    /// ids is locked during the call.
    pub fn spell(&self, nodes: &[NodeId], mut each: impl FnMut(&[u8])) {
        for nodes in nodes.chunks(BATCH_ROWS) {
            let lookup = self.generation.names.read();
            nodes.iter().for_each(|node| each(lookup.of(*node)));
        }
    }

    /// Returns the shard that holds the artifact with this id.
    #[inline]
    pub fn shard_of(&self, node: NodeId) -> ShardId {
        self.generation.names.packing.shard_of(node)
    }

    /// Makes a filter ready for this reader's scans.
    pub fn bind_filter(&self, filter: Filter) -> Result<Arc<BoundFilter>> {
        BoundFilter::new(filter, self.snapshot.logseq(), &self.generation.names).map(Arc::new)
    }

    /// Begins a scan. No work is done until its first batch is asked for.
    pub fn scan(&self, scan: Scan, work: &Arc<ReadProgress>) -> Batches {
        let layout = Layout {
            snapshot: self.snapshot.clone(),
            schema: Column::schema(&scan.columns),
            columns: scan.columns.clone(),
            is_edge: matches!(scan.keyspace.family, Family::Edges | Family::ReverseEdges),
            walked_back: scan.keyspace.family == Family::ReverseEdges && matches!(scan.access, Access::Seeds(_)),
        };
        let expected_rows = scan.expected_rows.unwrap_or(usize::MAX).max(1);
        Batches { reader: self.clone(), layout, work: Arc::clone(work), expected_rows, state: State::Unopened(scan) }
    }

    /// Runs one step of a traversal. For each edge that `keyspace` stores under an id in `frontier` and that passes the
    /// filter, calls `reach` with the edge's other end. This call blocks unless the keyspace is [served from
    /// memory](Self::is_warm).
    pub fn expand(
        &self,
        keyspace: Keyspace,
        frontier: &[NodeId],
        bound_filter: &Arc<BoundFilter>,
        work: &Arc<ReadProgress>,
        mut reach: impl FnMut(NodeId),
    ) -> Result<()> {
        let fetch = match self.route(keyspace, Some(frontier.len()), work)? {
            Route::Cold(fetch) => fetch,
            Route::Warm(cached) => {
                let image = cached.image.read();
                let names = &self.generation.names;
                let image_filter = ImageFilter::new(&image, bound_filter, keyspace.family);
                frontier.iter().for_each(|node| {
                    image_filter.for_each_hop(*node, names.packing.local(*node), |hop| reach(hop.far))
                });
                return Ok(());
            }
        };
        let seeds = Arc::new(Seeds { nodes: frontier.to_vec(), depths: Vec::new() });
        let access = Access::Seeds(Arc::clone(&seeds));
        let bound_filter = Arc::clone(bound_filter);
        let columns = vec![Column::NodeId];
        let scan = Scan { keyspace, access, bound_filter, columns, ordered: false, after: None, expected_rows: None };
        let state = State::Cold(Cold::open(self, &scan, Some(&seeds), &fetch)?);
        for batch in (Batches { state, ..self.scan(scan, work) }) {
            let batch = batch?;
            let ids: Vec<_> = batch.column(0).as_string::<i32>().iter().flatten().collect();
            self.intern(&ids)?.into_iter().for_each(&mut reach);
        }
        Ok(())
    }

    /// Whether reads of a keyspace are now served from memory, and will be for as long as this reader lives.
    pub fn is_warm(&self, keyspace: Keyspace) -> bool {
        self.accelerations.cache && self.hold_if_current(keyspace, &self.generation.keyspace(keyspace))
    }

    fn hold_if_current(&self, keyspace: Keyspace, cached: &Arc<CachedImage>) -> bool {
        let newest = self.snapshot.manifest.runs(keyspace).last().map_or(0, |run| run.last);
        let is_current = cached.image.read().complete_to >= newest.min(self.snapshot.logseq().0);
        if is_current {
            self.held.lock().entry(keyspace).or_insert_with(|| Arc::clone(cached));
        }
        is_current
    }

    fn fetch(&self, caching: Caching, work: &Arc<ReadProgress>) -> Fetch {
        let caching = if self.accelerations.cache { caching } else { Caching::Off };
        Fetch {
            work: Arc::clone(work),
            prune: self.accelerations.filters,
            ..self.snapshot.backend().segments.fetch(caching)
        }
    }

    /// Chooses whether a read uses the keyspace's image or its segments. `nodes` is how many artifact ids the read
    /// looks up, or `None` if it reads the whole keyspace. Builds or extends the image if that is worthwhile.
    fn route(&self, keyspace: Keyspace, nodes: Option<usize>, work: &Arc<ReadProgress>) -> Result<Route> {
        work.check()?;
        let fetch = self.fetch(if nodes.is_some() { Caching::Keep } else { Caching::Pass }, work);
        if !self.accelerations.cache {
            return Ok(Route::Cold(fetch));
        }
        let cached = self.generation.keyspace(keyspace);
        let runs = self.snapshot.manifest.runs(keyspace);
        // The image is for later queries too, so cancelling this query does not stop the image from being built.
        let building = self.snapshot.backend().segments.fetch(Caching::Pass);
        let cost = nodes.map_or(u64::MAX, |nodes| nodes as u64 * PROBE_COST);
        if !self.hold_if_current(keyspace, &cached) {
            if !unaccounted(|| self.generation.extend(&cached, runs, cost, &building))? {
                return Ok(Route::Cold(Fetch { miss_cost: Some(Arc::clone(&cached.miss_cost)), ..fetch }));
            }
            self.held.lock().insert(keyspace, Arc::clone(&cached));
        }
        let read = building.work.segments_read();
        let segments = runs.iter().map(|run| run.segments.len() as u64).sum::<u64>();
        work.add(read, segments.saturating_sub(read), 0);
        Ok(Route::Warm(cached))
    }

    fn open(&self, scan: &Scan, layout: &Layout, work: &Arc<ReadProgress>) -> Result<State> {
        let seeds = match &scan.access {
            Access::Range { .. } | Access::ChangesSince(_) => {
                return Cold::open(self, scan, None, &self.fetch(Caching::Keep, work)).map(State::Cold);
            }
            Access::Seeds(seeds) => Some(Arc::clone(seeds)),
            Access::All => scan.bound_filter.ends(scan.keyspace.family)[0].map(|near| {
                let nodes =
                    near.iter().map(|node| NodeId(*node)).filter(|node| self.shard_of(*node) == scan.keyspace.shard);
                Arc::new(Seeds { nodes: nodes.collect(), depths: Vec::new() })
            }),
        };
        let seeds = seeds.as_deref();
        Ok(match self.route(scan.keyspace, seeds.map(|seeds| seeds.nodes.len()), work)? {
            Route::Warm(cached) => State::Warm(Warm::open(self, cached, scan, seeds, layout)),
            Route::Cold(fetch) => State::Cold(Cold::open(self, scan, seeds, &fetch)?),
        })
    }
}

enum Route {
    Warm(Arc<CachedImage>),
    Cold(Fetch),
}
