//! Commits. Each writer prepares its files alone; those that are then waiting together share one slot.

mod cascade;
mod conflict;
mod content;
mod draft;
mod lineage;
mod load;
mod once;
mod spool;
mod transaction;
mod types;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use content::parse_ref;
pub use content::{Content, ContentWriter};
pub(crate) use draft::LoadDraft;
pub(crate) use lineage::Lineage;
pub use load::{Identity, Load, Loaded, Record};
pub use once::{Landed, WriteKey};
use prost::Message;
use tokio::sync::{Mutex, MutexGuard, oneshot};
use tracing::Instrument;
pub use transaction::{Noted, Transaction};

use crate::ambient::micros;
use crate::format::{Entry, Write, Writes};
use crate::limits::WRITER_GRACE;
use crate::log::Manifest;
use crate::segment::{Caching, Fetch, RunWriter, Scratch};
use crate::{Lane, Logseq, Result, Store, StoreError};

/// Bytes of writes after which a slot takes no more.
const GROUP_BYTES: usize = 4 << 20;

/// Races that a writer may lose before it gives up.
pub(crate) const CLAIM_ATTEMPTS: usize = 1_000;

/// Slots that a node claims back to back before it lets others in. A node that has just won knows so before any other
/// does, and would otherwise win for as long as it has work.
const STREAK: u32 = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A write that can be fitted onto whatever the log has become.
pub(crate) trait Draft: Send + 'static {
    /// The write as the next after `basis.manifest`, but for its time. It blocks.
    fn fit(&mut self, basis: &Basis<'_>) -> Result<Write>;

    /// The records that its caller gave it.
    fn records(&self) -> u64 {
        0
    }
}

/// What a draft is fitted onto, and the means to do it.
pub(crate) struct Basis<'a> {
    pub manifest: &'a Manifest,
    /// False if the manifest has writes that may yet lose their race, so that nothing learnt from it may be kept.
    pub settled: bool,
    pub scratch: &'a Scratch,
    /// For look-ups.
    pub seek: Fetch,
    /// For reading runs through.
    pub pass: Fetch,
    /// Held by the one write that may sort with more memory than others.
    pub roomy_sort: &'a parking_lot::Mutex<()>,
}

impl Basis<'_> {
    /// Begins a run, which stays inside the slot if it is small.
    pub(crate) fn run(&self, lane: Lane, logseqs: RangeInclusive<u64>) -> RunWriter<'_> {
        self.scratch.run(lane, logseqs, self.scratch.sizes.inline_bytes / self.manifest.shards.get() as usize)
    }
}

/// The writes of this process that wait for a slot.
#[derive(Default)]
pub(crate) struct Queue {
    waiting: parking_lot::Mutex<VecDeque<(Writer, oneshot::Sender<Result<Logseq>>)>>,
    /// Held by whoever is claiming a slot. Counts the current streak.
    turn: Mutex<u32>,
    roomy_sort: parking_lot::Mutex<()>,
}

impl Queue {
    /// Waits until nothing else in this process is claiming a slot.
    pub(crate) async fn turn(&self) -> MutexGuard<'_, u32> {
        self.turn.lock().await
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.waiting.lock().len()
    }

    fn take_group(&self) -> (Vec<Writer>, Vec<oneshot::Sender<Result<Logseq>>>) {
        let (mut waiting, mut bytes) = (self.waiting.lock(), 0);
        let fits = |(writer, _): &&(Writer, _)| {
            bytes += writer.bytes;
            bytes - writer.bytes < GROUP_BYTES
        };
        let count = waiting.iter().take_while(fits).count();
        waiting.drain(..count).unzip()
    }
}

struct Writer {
    draft: Box<dyn Draft>,
    key: Option<WriteKey>,
    scratch: Arc<Scratch>,
    started: i64,
    bytes: usize,
}

impl Writer {
    fn fit(&mut self, store: &Store, manifest: &Manifest, settled: bool) -> Result<Write> {
        let [seek, pass] = [Caching::Keep, Caching::Pass].map(|caching| store.segments.fetch(caching));
        let basis =
            Basis { manifest, settled, scratch: &self.scratch, seek, pass, roomy_sort: &store.queue.roomy_sort };
        self.key.iter().try_for_each(|key| key.check(&basis))?;
        let mut write = self.draft.fit(&basis)?;
        self.key.iter().try_for_each(|key| key.sign(&basis, &mut write, self.draft.records()))?;
        if store.now().saturating_sub(self.started) > micros(WRITER_GRACE / 2) {
            return Err(StoreError::Unavailable("a write may take at most 12 hours; nothing was committed".into()));
        }
        Ok(write)
    }
}

/// Commits a draft that was begun at `started`, and returns its last logseq. It goes on if the caller stops waiting.
pub(crate) async fn commit(store: &Store, draft: impl Draft, started: i64) -> Result<Logseq> {
    let (store, scratch) = (store.clone(), Arc::new(store.scratch()));
    let writer =
        Writer { draft: Box::new(draft), key: store.key.clone(), scratch: Arc::clone(&scratch), started, bytes: 0 };
    let task = async move {
        let outcome = prepare_and_queue(&store, writer).await;
        scratch.clean_up().await;
        outcome
    };
    tokio::spawn(task.in_current_span()).await?
}

async fn prepare_and_queue(store: &Store, mut writer: Writer) -> Result<Logseq> {
    let manifest = store.log.latest().await?;
    let prepare = move |store: &Store| {
        writer.bytes = writer.fit(store, &manifest, true)?.encoded_len();
        Ok(writer)
    };
    let (writer, (reply, mut outcome)) = (store.blocking(prepare).await?, oneshot::channel());
    store.queue.waiting.lock().push_back((writer, reply));
    loop {
        tokio::select! {
            biased;
            outcome = &mut outcome => return outcome.map_err(|error| StoreError::unavailable("commit", error))?,
            mut streak = store.queue.turn() => lead(store, &mut streak).await,
        }
    }
}

/// Commits the writes at the head of the queue, and tells each its outcome.
async fn lead(store: &Store, streak: &mut u32) {
    let ((writers, replies), began) = (store.queue.take_group(), Instant::now());
    let outcomes = claim(store, writers).await.unwrap_or_else(|error| vec![Err(error); replies.len()]);
    for (reply, outcome) in replies.into_iter().zip(outcomes) {
        // Only a runtime that is shutting down drops the receiver.
        let _ = reply.send(outcome);
    }
    store.changed.notify_one();
    *streak = if store.queue.waiting.lock().is_empty() { 0 } else { *streak + 1 };
    if *streak >= STREAK {
        *streak = 0;
        tokio::time::sleep(2 * began.elapsed().min(LONGEST_PAUSE / 2)).await;
    }
}

async fn claim(store: &Store, mut writers: Vec<Writer>) -> Result<Vec<Result<Logseq>>> {
    for _ in 0..CLAIM_ATTEMPTS {
        let base = store.log.known();
        let (manifest, fitted);
        (writers, manifest, fitted) = store
            .blocking(move |store| fit_group(store, &base, &mut writers).map(|fitted| (writers, base, fitted)))
            .await?;
        let writes: Vec<_> = fitted.iter().flatten().cloned().collect();
        // A refusal may be due to an earlier write of the group, so it too holds only once the slot is won.
        let won = if writes.is_empty() {
            Ok(true)
        } else {
            store.log.claim(&manifest, Entry::Writes(Writes { writes })).await
        };
        if !matches!(won, Ok(false)) {
            for (writer, write) in writers.iter().zip(&fitted) {
                writer.scratch.keep(write.iter().flat_map(|write| &write.runs));
            }
            let last = |write: Write| Logseq(write.summary.first_logseq + write.summary.commits.len() as u64 - 1);
            return won.map(|_| fitted.into_iter().map(|write| write.map(last)).collect());
        }
    }
    Err(StoreError::Unavailable(format!("other writers took {CLAIM_ATTEMPTS} slots first; nothing was committed")))
}

/// Fits each write after those before it that were not refused.
fn fit_group(store: &Store, base: &Manifest, writers: &mut [Writer]) -> Result<Vec<Result<Write>>> {
    let (mut manifest, mut fitted) = (base.clone(), Vec::new());
    for writer in writers {
        let mut write = writer.fit(store, &manifest, manifest.logseq == base.logseq);
        if let Ok(write) = &mut write {
            write.summary.first_time = store.log.time_after(&manifest);
            manifest.apply_write(write)?;
        }
        fitted.push(write);
    }
    Ok(fitted)
}
