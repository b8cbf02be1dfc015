//! Tracks the files that a write has stored but not yet committed.
//!
//! Every writer stores its files through an [`Uncommitted`]. A commit takes over the files that it refers to. The rest
//! are removed when the last clone is dropped, so a write that fails, times out or is cancelled leaves nothing behind.
//! Only a process that dies leaves files for the sweep.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::RwLock;
use tokio::task::JoinHandle;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::backend::Backend;
use crate::{Committer, Result, Store, StoreError};

/// The files of one write. Clones share one set of files.
#[derive(Clone, Debug)]
pub struct Uncommitted(Arc<Files>);

#[derive(Debug)]
struct Files {
    committer: Committer,
    /// The number of the log's next slot, as known before any of these files was stored. A sweep that was announced in
    /// an earlier slot predates the files, and so cannot remove them.
    first_slot: AtomicU64,
    paths: Mutex<BTreeSet<Path>>,
    /// Each put in progress holds a read lock, so taking the write lock waits for all of them.
    puts: Arc<RwLock<()>>,
    tracked: TaskTrackerToken,
}

/// Files on their way from one [`Uncommitted`] to another, which may be on another node.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handover {
    first_slot: u64,
    paths: Vec<String>,
}

impl Uncommitted {
    /// An empty set.
    pub fn new(store: &Store) -> Self {
        Self::of(store.committer())
    }

    pub(crate) fn of(committer: &Committer) -> Self {
        Self(Arc::new(Files {
            committer: committer.clone(),
            first_slot: committer.log.known().next_slot.into(),
            paths: Mutex::default(),
            puts: Arc::default(),
            tracked: committer.backend.settings.writes_in_progress.token(),
        }))
    }

    pub(crate) fn committer(&self) -> &Committer {
        &self.0.committer
    }

    pub(crate) fn backend(&self) -> &Arc<Backend> {
        &self.0.committer.backend
    }

    pub(crate) fn first_slot(&self) -> u64 {
        self.0.first_slot.load(SeqCst)
    }

    pub(crate) fn paths(&self) -> BTreeSet<Path> {
        self.0.paths.lock().clone()
    }

    /// Stores a file. The put runs as a separate task that keeps this set of files alive. So the clean-up on drop runs
    /// only after the put has ended, and cannot miss the file.
    pub(crate) fn put(
        &self,
        path: Path,
        pieces: impl FnOnce(&Path) -> Vec<Bytes> + Send + 'static,
    ) -> JoinHandle<Result<()>> {
        self.0.paths.lock().insert(path.clone());
        let files = Arc::clone(&self.0);
        let under_way = Arc::clone(&files.puts).try_read_owned();
        self.backend().runtime().spawn(async move {
            let _under_way = under_way;
            files.committer.backend.objects.put_pieces(&path, pieces(&path)).await
        })
    }

    /// Stops tracking the files without removing them, and returns the list so that another `Uncommitted` can take them
    /// over.
    pub fn hand_over(&self) -> Handover {
        let paths = std::mem::take(&mut *self.0.paths.lock());
        Handover { first_slot: self.first_slot(), paths: paths.into_iter().map(String::from).collect() }
    }

    /// Adds the files of another set.
    pub fn take_over(&self, handover: Handover) {
        self.0.first_slot.fetch_min(handover.first_slot, SeqCst);
        self.0.paths.lock().extend(handover.paths.into_iter().map(Path::from));
    }

    /// Removes the files now, as dropping the set would do in the background.
    pub async fn discard(&self) {
        drop(self.0.puts.write().await);
        let paths = std::mem::take(&mut *self.0.paths.lock());
        self.backend().objects.remove(paths.into_iter().collect()).await;
    }
}

/// Runs `append`, an attempt to write a slot, and protects the files that the slot refers to from being removed.
/// `named` lists those files, grouped by the `Uncommitted` that tracks them and would remove them on drop. Each
/// `Uncommitted` stops tracking its files, and tracks them again only if the attempt has certainly failed.
///
/// Tracking stops *before* the attempt, so that the files are not removed if the attempt is cancelled after its put has
/// succeeded.
pub(crate) async fn naming(
    named: &[(&Uncommitted, Vec<Path>)],
    append: impl Future<Output = Result<bool>>,
) -> Result<bool> {
    for (files, paths) in named {
        let mut set = files.0.paths.lock();
        paths.iter().for_each(|path| _ = set.remove(path));
    }
    let outcome = append.await;
    if !matches!(outcome, Ok(true) | Err(StoreError::InDoubt(_))) {
        named.iter().for_each(|(files, paths)| files.0.paths.lock().extend(paths.iter().cloned()));
    }
    outcome
}

impl Drop for Files {
    fn drop(&mut self) {
        let paths = Vec::from_iter(std::mem::take(self.paths.get_mut()));
        if !paths.is_empty() {
            let objects = Arc::clone(&self.committer.backend.objects);
            let remove = async move { objects.remove(paths).await };
            self.tracked.task_tracker().spawn_on(remove, self.committer.backend.runtime());
        }
    }
}
