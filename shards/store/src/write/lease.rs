//! Lets a write that keeps losing to others have its turn.
//!
//! A statement that takes ten seconds to read a table would never commit beside a feed that appends each second. So it
//! may put a *lease* in the log: a request that writers leave what it reads alone, until it commits or a set time has
//! passed. A lease only helps a write to finish. The write is checked for conflicts all the same, so nothing goes wrong
//! if a lease runs out or is ignored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::ReadSet;
use crate::ambient::micros;
use crate::format::{self, Upkeep, Write};
use crate::limits::LONGEST_LEASE;
use crate::log::Manifest;
use crate::{Result, Store};

/// How long a write waits for one lease after another before it goes ahead in spite of them.
pub(super) const LONGEST_WAIT: Duration = LONGEST_LEASE.saturating_mul(2);

/// How often a waiting write looks at the log.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A lease that this process holds. It ends with the commit that carries it, or when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Lease(Arc<Held>);

#[derive(Debug)]
struct Held {
    store: Store,
    id: String,
    /// Whether this process has read the lease in the log. If not, it may be there all the same.
    is_seen: AtomicBool,
}

impl Lease {
    /// Asks other writers to leave `reads` alone for a time, of at most [`LONGEST_LEASE`].
    ///
    /// It first waits for the leases of writes that could conflict with this one, so no two holders wait for each other.
    pub async fn take(store: &Store, reads: &ReadSet, time: Duration) -> Result<Self> {
        let (lease, reads) = (
            Self(Arc::new(Held { store: store.clone(), id: store.unique_name(), is_seen: false.into() })),
            &reads.reads,
        );
        let give_up = Instant::now() + LONGEST_WAIT;
        let is_rival = |other: &format::Lease| {
            Instant::now() < give_up && (other.reads.are_threatened_by(reads) || reads.are_threatened_by(&other.reads))
        };
        loop {
            wait_while(store, is_rival).await?;
            let ask = |manifest: &Manifest| {
                let until = store.now().saturating_add(micros(time.min(LONGEST_LEASE)));
                let lease = Some(format::Lease { id: lease.id().to_owned(), reads: reads.clone(), until });
                (!in_force(store, manifest).any(is_rival)).then(|| Upkeep { lease, ..Upkeep::default() })
            };
            if store.append_upkeep(ask).await?.is_some() {
                lease.0.is_seen.store(true, SeqCst);
                return Ok(lease);
            }
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.0.id
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let (store, id) = (self.store.clone(), std::mem::take(&mut self.id));
        let is_seen = *self.is_seen.get_mut();
        let end = async move {
            let end = |manifest: &Manifest| {
                let is_held = in_force(&store, manifest).any(|lease| lease.id == id);
                is_held.then(|| Upkeep { ends_lease: id.clone(), ..Upkeep::default() })
            };
            let ended = async {
                if !is_seen {
                    store.log.latest().await?;
                }
                store.append_upkeep(end).await
            };
            if let Err(error) = ended.await {
                tracing::warn!(%error, "cannot end a lease, so other writers will wait until it runs out");
            }
        };
        self.store.settings.writes_in_progress.spawn_on(end, &self.store.segments.runtime);
    }
}

fn in_force<'a>(store: &Store, manifest: &'a Manifest) -> impl Iterator<Item = &'a format::Lease> + use<'a> {
    let now = store.now();
    manifest.leases.iter().filter(move |lease| now < lease.until)
}

/// The id of another's lease that a write should wait for.
pub(super) fn in_the_way(store: &Store, manifest: &Manifest, write: &Write) -> Option<String> {
    let mut leases = in_force(store, manifest);
    let lease = leases.find(|lease| write.ends_lease.is_empty() && lease.reads.are_touched_by(write))?;
    Some(lease.id.clone())
}

/// Returns once no lease in force is one to wait for.
pub(super) async fn wait_while(store: &Store, is_awaited: impl Fn(&format::Lease) -> bool) -> Result<()> {
    let (mut manifest, mut pause) = (store.log.known(), FIRST_PAUSE);
    while in_force(store, &manifest).any(&is_awaited) {
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
        (manifest, ()) = tokio::try_join!(store.log.latest(), store.clock.synchronize())?;
    }
    Ok(())
}
