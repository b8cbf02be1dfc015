//! Group commit: the writes of one process that are waiting at the same time share a slot.
//!
//! Each writer joins the queue and then waits for the *turn*, a lock on appending to the log. The writer that holds the
//! turn commits the group at the head of the queue, and sends each member its outcome.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message;
use tokio::sync::{Mutex, MutexGuard, Notify, oneshot};

use super::{QueuedWrite, Rejection};
use crate::backend::Backend;
use crate::clock::TOLERANCE;
use crate::environment::{describe_micros, micros};
use crate::format::{Entry, Write, Writes};
use crate::log::Manifest;
use crate::{Committer, Logseq, Result, StoreError};

/// A slot takes no more writes once it holds this many bytes.
const GROUP_BYTES: usize = 4 << 20;

/// How many races for a slot a writer may lose before it gives up.
pub(crate) const APPEND_ATTEMPTS: usize = 1_000;

/// How many slots a node takes in a row before it pauses for other nodes. The winner of a slot learns the result first,
/// so it has a head start on the next slot. Without the pause it would keep winning for as long as it had work.
const STREAK: u32 = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

type Outcome = Result<Logseq, Rejection>;

/// The channel that returns a queued write to its submitter with the outcome, so that the submitter can retry.
type Reply = oneshot::Sender<(QueuedWrite, Outcome)>;

/// The writes of this process that wait for a slot.
#[derive(Default)]
pub(crate) struct Queue {
    waiting: parking_lot::Mutex<VecDeque<(QueuedWrite, Reply)>>,
    /// Held by whoever is appending to the log. The value counts the slots that this process has appended in a row.
    /// After `STREAK` of them, the process pauses to let other nodes commit.
    turn: Mutex<u32>,
    pub(super) large_sort_lock: parking_lot::Mutex<()>,
    /// Tells background upkeep that this process has committed.
    pub(crate) changed: Notify,
}

impl Queue {
    /// Waits until nothing else in this process is appending to the log.
    pub(crate) async fn turn(&self) -> MutexGuard<'_, u32> {
        self.turn.lock().await
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.waiting.lock().len()
    }

    fn take_group(&self) -> (Vec<QueuedWrite>, Vec<Reply>) {
        let mut waiting = self.waiting.lock();
        let mut bytes = 0;
        let fits = |(writer, _): &&(QueuedWrite, _)| {
            bytes += writer.bytes;
            bytes - writer.bytes < GROUP_BYTES
        };
        let count = waiting.iter().take_while(fits).count();
        waiting.drain(..count).unzip()
    }
}

/// Rebases a write once outside the queue, so that its heavy work runs in parallel with other writers'. Then queues the
/// write and waits for its outcome.
pub(super) async fn submit(mut writer: QueuedWrite) -> Result<(QueuedWrite, Outcome)> {
    let committer = writer.files.committer().clone();
    let manifest = match tokio::try_join!(committer.log.latest(), committer.backend.clock.synchronize()) {
        Ok((manifest, ())) => manifest,
        Err(error) => return Ok((writer, Err(error.into()))),
    };
    let prepare = move |_: &Backend| {
        let bytes = writer.rebase(&manifest, true).map(|write| write.encoded_len());
        Ok((writer, bytes))
    };
    let writer = match committer.backend.blocking(prepare).await? {
        (writer, Ok(bytes)) => QueuedWrite { bytes, ..writer },
        (writer, Err(rejection)) => return Ok((writer, Err(rejection))),
    };

    let (reply, mut outcome) = oneshot::channel();
    committer.queue.waiting.lock().push_back((writer, reply));
    loop {
        tokio::select! {
            biased;
            outcome = &mut outcome => return outcome.map_err(|_| StoreError::InDoubt("a commit was cut short".into())),
            mut streak = committer.queue.turn() => lead(&committer, &mut streak).await,
        }
    }
}

/// Commits the writes at the head of the queue, and tells each its outcome.
async fn lead(committer: &Committer, streak: &mut u32) {
    let began = Instant::now();
    let (writers, replies) = committer.queue.take_group();
    match append_group(committer, writers).await {
        // A failed send can be ignored: a receiver is dropped only when the runtime is shutting down.
        Ok(outcomes) => replies.into_iter().zip(outcomes).for_each(|(reply, outcome)| drop(reply.send(outcome))),
        Err(error) => tracing::error!(%error, "a commit was cut short"),
    }
    committer.queue.changed.notify_one();
    *streak = if committer.queue.waiting.lock().is_empty() { 0 } else { *streak + 1 };
    if *streak >= STREAK {
        *streak = 0;
        tokio::time::sleep(2 * began.elapsed().min(LONGEST_PAUSE / 2)).await;
    }
}

/// Commits a group of writes in one slot, and returns the outcome of each. Fails only if a rebase panics.
async fn append_group(committer: &Committer, mut writers: Vec<QueuedWrite>) -> Result<Vec<(QueuedWrite, Outcome)>> {
    let mut failure =
        StoreError::Unavailable(format!("other writers took {APPEND_ATTEMPTS} slots first; nothing was committed"));
    for _ in 0..APPEND_ATTEMPTS {
        let (base, rebased);
        let log = Arc::clone(&committer.log);
        let rebase = move |backend: &Backend| {
            let base = log.known();
            let rebased = rebase_group(backend, &base, &mut writers);
            Ok((writers, base, rebased))
        };
        (writers, base, rebased) = committer.backend.blocking(rebase).await?;

        let commits = |write: &&Write| !write.summary.commits.is_empty();
        let placed = writers.iter().zip(&rebased).filter_map(|(writer, write)| {
            let (write, _) = write.as_ref().ok()?;
            Some((writer, Some(write).filter(commits)?))
        });
        let (named, writes): (Vec<_>, Vec<_>) =
            placed.map(|(writer, write)| ((&writer.files, writer.own_files(write)), write.clone())).unzip();
        // Outcomes are reported only once the group's slot has been created. That includes refusals, because a write
        // may have been refused on account of an earlier write in the group, which could still fail to commit.
        let won = match writes.is_empty() {
            true => Ok(true),
            false => {
                crate::uncommitted::naming(&named, committer.log.append(&base, Entry::Writes(Writes { writes }))).await
            }
        };
        match won {
            Ok(true) => {
                let outcomes = rebased.into_iter().map(|write| write.map(|(_, logseq)| logseq));
                return Ok(writers.into_iter().zip(outcomes).collect());
            }
            Ok(false) => {}
            Err(error) => {
                failure = error;
                break;
            }
        }
    }
    Ok(writers.into_iter().map(|writer| (writer, Err(failure.clone().into()))).collect())
}

/// Rebases each write in turn, on `base` plus the earlier writes of the group that were accepted. For each write,
/// returns its log entry and the store's newest logseq once that entry is applied, or why it was rejected.
fn rebase_group(
    backend: &Backend,
    base: &Manifest,
    writers: &mut [QueuedWrite],
) -> Vec<Result<(Write, Logseq), Rejection>> {
    let mut manifest = base.clone();
    let rebase = |writer: &mut QueuedWrite| {
        let mut write = writer.rebase(&manifest, manifest.logseq == base.logseq)?;
        if !write.summary.commits.is_empty() {
            write.summary.first_time = commit_time(backend, &manifest);
            manifest.apply_write(&write)?;
        }
        Ok((write, manifest.logseq))
    };
    writers.iter_mut().map(rebase).collect()
}

/// The time for a new commit: the current time, unless the log is ahead of the clock. Commit times always increase.
fn commit_time(backend: &Backend, manifest: &Manifest) -> i64 {
    let now = backend.clock.now();
    let ahead = manifest.time.saturating_sub(now);
    if ahead > 2 * micros(TOLERANCE) {
        tracing::warn!(
            "an earlier commit is dated {} ahead of the store's clock, so this one is too; find it by its logseq",
            describe_micros(ahead)
        );
    }
    now.max(manifest.time + 1)
}
