//! Leases, which keep a slow write from being starved by faster ones.
//!
//! A statement that takes ten seconds to read a table would never commit if a feed appended to that table every second.
//! So the statement may put a *lease* in the log: a request that other writers not change what the statement reads,
//! until it commits or a set time has passed. A lease only helps a write to finish. The write is checked for conflicts
//! all the same, so nothing goes wrong if a lease runs out or is ignored.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::ReadSet;
use crate::backend::Backend;
use crate::environment::micros;
use crate::format::{self, UpkeepEntry, Write};
use crate::limits::LONGEST_LEASE;
use crate::log::Manifest;
use crate::{Committer, Result, Store};

/// The longest that a write waits for leases in total. After that it ignores them.
pub(super) const LONGEST_WAIT: Duration = LONGEST_LEASE.saturating_mul(2);

/// The first and the longest pause between a waiting write's polls of the log.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A lease that this process holds. It is released when the write that it was taken for commits, or when the last clone
/// is dropped.
#[derive(Clone, Debug)]
pub struct Lease(Arc<HeldLease>);

#[derive(Debug)]
struct HeldLease {
    committer: Committer,
    id: String,
    /// Whether this process has seen the lease in the log. If false, the lease may be in the log all the same, since a
    /// put can succeed without its reply arriving.
    is_seen: AtomicBool,
}

impl Lease {
    /// Asks other writers not to change `reads` for the duration `time`, which is capped at [`LONGEST_LEASE`].
    ///
    /// Before taking the lease, this waits for any conflicting leases to end. That prevents a deadlock in which two
    /// lease holders wait for each other.
    pub async fn take(store: &Store, reads: &ReadSet, time: Duration) -> Result<Self> {
        let committer = store.committer();
        let lease =
            Self(Arc::new(HeldLease { committer: committer.clone(), id: store.unique_name(), is_seen: false.into() }));
        let reads = &reads.reads;
        let give_up = Instant::now() + LONGEST_WAIT;
        let is_rival = |other: &format::Lease| {
            Instant::now() < give_up && (other.reads.are_threatened_by(reads) || reads.are_threatened_by(&other.reads))
        };
        loop {
            wait_while(committer, is_rival).await?;
            let ask = |manifest: &Manifest| {
                let until = store.now().saturating_add(micros(time.min(LONGEST_LEASE)));
                let lease = Some(format::Lease { id: lease.id().to_owned(), reads: reads.clone(), until });
                (!in_force(&committer.backend, manifest).any(is_rival))
                    .then(|| UpkeepEntry { lease, ..UpkeepEntry::default() })
            };
            if committer.append_upkeep(ask).await?.is_some() {
                lease.0.is_seen.store(true, SeqCst);
                return Ok(lease);
            }
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.0.id
    }
}

impl Drop for HeldLease {
    fn drop(&mut self) {
        let committer = self.committer.clone();
        let id = std::mem::take(&mut self.id);
        let is_seen = *self.is_seen.get_mut();
        let end = async move {
            let end = |manifest: &Manifest| {
                let is_held = in_force(&committer.backend, manifest).any(|lease| lease.id == id);
                is_held.then(|| UpkeepEntry { ends_lease: id.clone(), ..UpkeepEntry::default() })
            };
            let ended = async {
                if !is_seen {
                    committer.log.latest().await?;
                }
                committer.append_upkeep(end).await
            };
            if let Err(error) = ended.await {
                tracing::warn!(%error, "cannot end a lease, so other writers will wait until it runs out");
            }
        };
        let backend = &self.committer.backend;
        backend.settings.writes_in_progress.spawn_on(end, backend.runtime());
    }
}

fn in_force<'a>(backend: &Backend, manifest: &'a Manifest) -> impl Iterator<Item = &'a format::Lease> + use<'a> {
    let now = backend.clock.now();
    manifest.leases.iter().filter(move |lease| now < lease.until)
}

/// The id of another writer's lease that `write` should wait for, if there is one.
pub(super) fn in_the_way(backend: &Backend, manifest: &Manifest, write: &Write) -> Option<String> {
    let mut leases = in_force(backend, manifest);
    let lease = leases.find(|lease| write.ends_lease.is_empty() && lease.reads.are_touched_by(write))?;
    Some(lease.id.clone())
}

/// Waits until no lease in force satisfies `is_awaited`.
pub(super) async fn wait_while(committer: &Committer, is_awaited: impl Fn(&format::Lease) -> bool) -> Result<()> {
    let mut manifest = committer.log.known();
    let mut pause = FIRST_PAUSE;
    while in_force(&committer.backend, &manifest).any(&is_awaited) {
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
        (manifest, ()) = tokio::try_join!(committer.log.latest(), committer.backend.clock.synchronize())?;
    }
    Ok(())
}
