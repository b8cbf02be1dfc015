//! The store's rim: every request to the object store passes through [`Objects`].

pub(crate) mod envelope;
mod folder;
mod location;
mod puts;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
pub use location::Location;
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use prost::Message;
pub(crate) use puts::Puts;
use tokio::sync::OnceCell;

use crate::{Entropy, Result, StoreError};

pub(crate) const LOG: &str = "log";
pub(crate) const CHECKPOINTS: &str = "checkpoints";
pub(crate) const HISTORY: &str = "history";
pub(crate) const SEGMENTS: &str = "segments";
pub(crate) const PARTS: &str = "parts";
pub(crate) const BLOBS: &str = "blobs";
/// What only running jobs need.
pub(crate) const SCRATCH: &str = "scratch";
/// Only a folder has this: files on their way to their names.
pub const STAGING: &str = "staging";

/// Requests that one task keeps in flight.
pub(crate) const CONCURRENT_REQUESTS: usize = 16;

pub(crate) fn path(folder: &str, name: &str) -> Path {
    Path::from_iter([folder, name])
}

/// The path of an object that is known by its number. Padding makes names sort as numbers do.
pub(crate) fn numbered(folder: &str, number: u64) -> Path {
    path(folder, &format!("{number:020}"))
}

#[derive(Debug)]
pub(crate) struct Objects {
    store: Arc<dyn ObjectStore>,
    requests: AtomicU64,
    entropy: Arc<dyn Entropy>,
    /// Set once put-if-absent is known to work.
    is_exclusive: OnceCell<()>,
}

impl Objects {
    pub(crate) fn at(location: &Location, create: bool, entropy: &Arc<dyn Entropy>) -> Result<Self> {
        let is_exclusive = OnceCell::new_with(matches!(location, Location::Folder(_)).then_some(()));
        Ok(Self {
            store: location.connect(create, entropy)?,
            requests: AtomicU64::new(0),
            entropy: Arc::clone(entropy),
            is_exclusive,
        })
    }

    /// Refuses an object store that would let two writers have one slot. Some that speak S3 ignore the condition.
    pub(crate) async fn check_exclusive(&self) -> Result<()> {
        let probe = async || {
            let path = path(SCRATCH, &self.entropy.unique_name());
            self.put(&path, Bytes::new()).await?;
            let was_absent = self.put_if_absent(&path, Bytes::new()).await;
            self.remove(vec![path]).await;
            match was_absent? {
                true => Err(StoreError::Refused("the object store ignores put-if-absent (If-None-Match), so commits could overwrite each other; nothing was written".into())),
                false => Ok(()),
            }
        };
        self.is_exclusive.get_or_try_init(probe).await.copied()
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    fn request(&self) -> &dyn ObjectStore {
        self.requests.fetch_add(1, Ordering::Relaxed);
        &self.store
    }

    /// An object or a range of it, or `None` if there is no such object.
    pub(crate) async fn find(&self, path: &Path, range: Option<Range<u64>>) -> Result<Option<Bytes>> {
        let fetch = async { self.request().get_opts(path, GetOptions::new().with_range(range)).await?.bytes().await };
        match fetch.await {
            Ok(bytes) => Ok(Some(bytes)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(StoreError::unavailable(format_args!("read {path}"), error)),
        }
    }

    /// An object that the log says exists.
    pub(crate) async fn get(&self, path: &Path, range: Option<Range<u64>>) -> Result<Bytes> {
        self.find(path, range).await?.ok_or_else(|| StoreError::damaged(path, "it is missing"))
    }

    pub(crate) async fn get_sealed<M: Message + Default>(&self, path: &Path) -> Result<M> {
        envelope::unseal(path, &self.get(path, None).await?)
    }

    /// Writes an object whose name is unique, or whose bytes follow from its name.
    pub(crate) async fn put(&self, path: &Path, bytes: Bytes) -> Result<()> {
        self.put_pieces(path, [bytes]).await
    }

    pub(crate) async fn put_pieces(&self, path: &Path, pieces: impl IntoIterator<Item = Bytes>) -> Result<()> {
        let outcome = self.request().put(path, pieces.into_iter().collect()).await;
        outcome.map(drop).map_err(|error| StoreError::unavailable(format_args!("write {path}"), error))
    }

    pub(crate) async fn put_sealed(&self, path: &Path, message: &impl Message) -> Result<()> {
        self.put(path, envelope::seal(path, message)).await
    }

    /// Returns false if the object store says that the name is taken. That may be by this very request, retried.
    pub(crate) async fn put_if_absent(&self, path: &Path, bytes: Bytes) -> Result<bool> {
        match self.request().put_opts(path, bytes.into(), PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            Err(Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(StoreError::unavailable(format_args!("write {path}"), error)),
        }
    }

    /// The objects in a folder, by name.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let listing = self.request().list(Some(&Path::from(folder))).try_collect::<Vec<_>>().await;
        let mut objects = listing.map_err(|error| StoreError::unavailable(format_args!("list {folder}/"), error))?;
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(objects)
    }

    /// The numbers of the objects in a folder, ascending. Files of other names are not the store's.
    pub(crate) async fn list_numbered(&self, folder: &str) -> Result<Vec<u64>> {
        let number = |object: &ObjectMeta| {
            object.location.filename()?.parse().ok().filter(|number| numbered(folder, *number) == object.location)
        };
        Ok(self.list(folder).await?.iter().filter_map(number).collect())
    }

    /// Removes objects that nothing needs, and returns how many went. One that stays is left for the next sweep.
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
