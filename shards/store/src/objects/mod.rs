//! Access to the object store, which is a folder or an S3 bucket. Every request passes through [`Objects`].

pub(crate) mod envelope;
mod folder;
mod location;
pub(crate) mod names;
mod probe;
mod puts;
mod reserve;

use std::collections::BTreeMap;
use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
pub use folder::FolderError;
use futures::{StreamExt, TryStreamExt};
pub use location::Location;
pub use names::STAGING;
pub(crate) use names::{BLOBS, CHECKPOINTS, HISTORY, LOG, PARTS, SCRATCH, SEGMENTS, numbered, path};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use prost::Message;
pub(crate) use puts::Puts;
use reserve::Reserve;
use tokio::sync::OnceCell;

use crate::{Entropy, Result, StoreError};

/// The most requests that one task keeps in flight.
pub(crate) const CONCURRENT_REQUESTS: usize = 16;

/// An object's size, date and tag from a listing. The stamp changes if the object is replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    bytes: u64,
    modified_micros: i64,
    tag: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Objects {
    store: Arc<dyn ObjectStore>,
    /// The store's root folder, if the store is on the local file system.
    folder: Option<std::path::PathBuf>,
    requests: AtomicU64,
    entropy: Arc<dyn Entropy>,
    /// Set once [`Self::prepare_for_commits`] has succeeded, or must be skipped.
    is_prepared: OnceCell<()>,
}

impl Objects {
    pub(crate) fn at(location: &Location, create: bool, entropy: &Arc<dyn Entropy>) -> Result<Self> {
        Ok(Self {
            store: location.connect(create, entropy)?,
            folder: if let Location::Folder(root) = location { Some(root.clone()) } else { None },
            requests: AtomicU64::new(0),
            entropy: Arc::clone(entropy),
            is_prepared: OnceCell::new(),
        })
    }

    /// Whether the store is a folder on the local file system.
    pub(crate) fn is_local(&self) -> bool {
        self.folder.is_some()
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    fn request(&self) -> &dyn ObjectStore {
        self.requests.fetch_add(1, Ordering::Relaxed);
        &self.store
    }

    /// A name for a file, which no other file has or will have.
    pub(crate) fn new_name(&self) -> String {
        names::new_name(&*self.entropy)
    }

    pub(crate) fn new_path(&self, folder: &str, suffix: &str) -> Path {
        path(folder, &(self.new_name() + suffix))
    }

    /// Runs once, before a process's first commit. For a folder, this reserves disk space. For any other object store,
    /// it tests for the guarantees that the log needs.
    pub(crate) async fn prepare_for_commits(&self) -> Result<()> {
        let prepare = async || match self.folder {
            Some(_) => self.fill_reserve().await,
            None => probe::check(self).await,
        };
        self.is_prepared.get_or_try_init(prepare).await.copied()
    }

    /// For a store in a folder, sets aside the disk space that lets tables be dropped on a full disk, or as much of
    /// that space as fits.
    pub(crate) async fn fill_reserve(&self) -> Result<()> {
        let Some(reserve) = self.folder.as_deref().map(Reserve::of) else { return Ok(()) };
        Ok(tokio::task::spawn_blocking(move || reserve.fill()).await?)
    }

    /// If `error` means that the disk is full, releases some of the reserved space. Returns whether a retry is
    /// worthwhile.
    pub(crate) async fn make_room_after(&self, error: &StoreError) -> bool {
        let (StoreError::Full(_), Some(reserve)) = (error, self.folder.as_deref().map(Reserve::of)) else {
            return false;
        };
        // Skip `prepare_for_commits` from here on. Otherwise the retry would begin by reserving the disk space that is
        // about to be released.
        let _ = self.is_prepared.set(());
        tokio::task::spawn_blocking(move || reserve.release_some()).await.unwrap_or(false)
    }

    /// Runs `work`, which must lead to freeing space. Each time it fails because the disk is full, releases more of the
    /// reserved space and retries.
    pub(crate) async fn with_reserve<T, F>(&self, work: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            match work().await {
                Err(error) if self.make_room_after(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    /// Checks that a new store can be created at `location`: fails if the folders that a store uses already hold files.
    /// Files for which `is_expected` returns true are allowed.
    pub(crate) async fn check_unused(&self, location: &Location, is_expected: impl Fn(&Path) -> bool) -> Result<()> {
        let in_the_way = |path: &dyn std::fmt::Display| {
            StoreError::Refused(format!(
                "cannot make a store at {location}: it has `{path}`, where a store keeps its own files; give an empty folder"
            ))
        };
        for folder in [LOG, CHECKPOINTS].into_iter().chain(names::DATA_FOLDERS).chain(names::TEMPORARY_FOLDERS) {
            if self.folder.as_ref().is_some_and(|root| root.join(folder).exists() && !root.join(folder).is_dir()) {
                return Err(in_the_way(&folder));
            }
            // Allow Backsight's own temporary files: another process may be creating the same store, or an earlier
            // attempt to create it may have failed.
            let is_temporary = |path: &Path| {
                names::TEMPORARY_FOLDERS.contains(&folder)
                    && (names::is_marked(path) || path.filename().is_some_and(Reserve::is_piece))
            };
            let mut paths = self.list(folder).await?.into_iter().map(|object| object.location);
            if let Some(path) = paths.find(|path| !is_temporary(path) && !is_expected(path)) {
                return Err(in_the_way(&path));
            }
        }
        Ok(())
    }

    /// An object or a range of it, or `None` if there is no such object.
    pub(crate) async fn find(&self, path: &Path, range: Option<Range<u64>>) -> Result<Option<Bytes>> {
        let fetch = async { self.request().get_opts(path, GetOptions::new().with_range(range)).await?.bytes().await };
        found(path, fetch.await)
    }

    /// Reads an object that must exist. A missing one is reported as damage.
    pub(crate) async fn get(&self, path: &Path, range: Option<Range<u64>>) -> Result<Bytes> {
        self.find(path, range).await?.ok_or_else(|| StoreError::damaged(path, "it is missing"))
    }

    pub(crate) async fn get_sealed<M: Message + Default>(&self, path: &Path) -> Result<M> {
        envelope::unseal(path, &self.get(path, None).await?)
    }

    /// When an object was stored, by the store's clock, or `None` if there is no such object.
    pub(crate) async fn date_of(&self, path: &Path) -> Result<Option<i64>> {
        Ok(found(path, self.request().head(path).await)?.map(|object| object.last_modified.timestamp_micros()))
    }

    /// Writes an object, overwriting any object with the same name. So either the name must be unique, or every put to
    /// that name must write the same bytes.
    pub(crate) async fn put(&self, path: &Path, bytes: Bytes) -> Result<()> {
        self.put_pieces(path, [bytes]).await
    }

    pub(crate) async fn put_pieces(&self, path: &Path, pieces: impl IntoIterator<Item = Bytes>) -> Result<()> {
        let outcome = self.request().put(path, pieces.into_iter().collect()).await;
        outcome.map(drop).map_err(|error| cannot_write(path, &error))
    }

    /// Writes an object, unless its name is taken.
    pub(crate) async fn put_if_absent(&self, path: &Path, bytes: Bytes) -> Result<Created> {
        match self.request().put_opts(path, bytes.into(), PutMode::Create.into()).await {
            Ok(_) => Ok(Created::Yes),
            Err(Error::AlreadyExists { .. }) => Ok(Created::Taken),
            Err(error) => match cause::<FolderError>(&error) {
                Some(FolderError::NotSynced(_)) => Ok(Created::NotSynced(cannot_write(path, &error).to_string())),
                _ => Err(cannot_write(path, &error)),
            },
        }
    }

    /// The objects in a folder, by name.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let listing = self.request().list(Some(&Path::from(folder))).try_collect::<Vec<_>>().await;
        let mut objects = listing.map_err(|error| cannot_list(folder, error))?;
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(objects)
    }

    /// The numbers of the objects in a folder, ascending. Files whose names are not such numbers do not belong to the
    /// store, and are ignored.
    pub(crate) async fn list_numbered(&self, folder: &str) -> Result<Vec<u64>> {
        Ok(self.list(folder).await?.iter().filter_map(|object| names::number_of(folder, &object.location)).collect())
    }

    /// Lists the slots of the log from `first` on, at a cost that does not depend on how many slots come before.
    ///
    /// A file system cannot list part of a folder. So for a local store this tries each slot's name in turn, and stops
    /// after [`folder::LOOKAHEAD`] missing slots in a row.
    pub(crate) async fn list_slots(&self, first: u64) -> Result<BTreeMap<u64, Stamp>> {
        let store = self.request();
        if let Some(root) = self.folder.clone() {
            let listing = tokio::task::spawn_blocking(move || folder::list_slots(&root, first)).await?;
            return listing.map_err(|error| cannot_list(LOG, error));
        }
        let listing = match first.checked_sub(1) {
            Some(before) => store.list_with_offset(Some(&Path::from(LOG)), &numbered(LOG, before)),
            None => store.list(Some(&Path::from(LOG))),
        };
        let objects: Vec<_> = listing.try_collect().await.map_err(|error| cannot_list(LOG, error))?;
        let slot = |object: ObjectMeta| {
            let number = names::number_of(LOG, &object.location)?;
            let modified_micros = object.last_modified.timestamp_micros();
            Some((number, Stamp { bytes: object.size, modified_micros, tag: object.e_tag }))
        };
        Ok(objects.into_iter().filter_map(slot).collect())
    }

    /// Removes unneeded objects, and returns how many were removed. Any that cannot be removed is left for the next
    /// sweep.
    pub(crate) async fn remove(&self, paths: Vec<Path>) -> u64 {
        let remove = |path: Path| async move {
            match self.request().delete(&path).await {
                Ok(()) => 1,
                Err(Error::NotFound { .. }) => 0,
                Err(error) => {
                    tracing::warn!(%path, %error, "cannot remove an object that nothing needs");
                    0
                }
            }
        };
        let removals = futures::stream::iter(paths).map(remove).buffer_unordered(CONCURRENT_REQUESTS);
        removals.collect::<Vec<u64>>().await.iter().sum()
    }
}

/// The outcome of a put-if-absent.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Created {
    Yes,
    /// The name already exists. An earlier try of this same request may have created it.
    Taken,
    /// The name exists, but syncing it to disk failed, so it may not survive a power cut. Either this request or
    /// another may have created it. The string is the reason for the failure.
    NotSynced(String),
}

fn found<T>(path: &Path, outcome: Result<T, Error>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(StoreError::unavailable(format_args!("read {path}"), error)),
    }
}

fn cannot_list(folder: &str, error: impl std::fmt::Display) -> StoreError {
    StoreError::unavailable(format_args!("list {folder}/"), error)
}

fn cannot_write(path: &Path, error: &Error) -> StoreError {
    let is_full = |error: &&io::Error| matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
    match (cause::<FolderError>(error), cause::<io::Error>(error).filter(is_full)) {
        (Some(lack @ FolderError::NoHardLinks(_)), _) => StoreError::Refused(format!("cannot write {path}: {lack}")),
        (Some(other), _) => StoreError::unavailable(format_args!("write {path}"), other),
        (None, Some(full)) => StoreError::Full(format!("cannot write {path}, since the store's disk is full: {full}")),
        (None, None) => StoreError::unavailable(format_args!("write {path}"), error),
    }
}

fn cause<E: std::error::Error + 'static>(error: &Error) -> Option<&E> {
    std::iter::successors(error.source(), |error| (*error).source()).find_map(|error| error.downcast_ref())
}
