//! All I/O on a dataset's `raw/` or `agg/` folder goes through a [`Folder`].
//!
//! A file's *fingerprint* is text that changes whenever the file does, and that is available without reading the file.

use std::error::Error as _;
use std::sync::Arc;
use std::{io, iter};

use backsight_store::Location;
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use crate::limits::MAX_RESPONSE_BYTES;
use crate::root::connect;
use crate::{AggError, Dataset, Result, Root};

/// The name of the manifest, in both `raw/` and `agg/`.
pub(crate) const MANIFEST: &str = "manifest.json";

/// Placeholder fingerprints for files that cannot be read.
const MISSING: &str = "missing";
const UNREADABLE: &str = "unreadable";

/// `ENOMEM`, `ENFILE` and `EMFILE`. They mean that the machine is short of a resource, not that the file is bad.
const EXHAUSTED: [i32; 3] = [12, 23, 24];

#[derive(Clone, Debug)]
pub(crate) struct Folder {
    root: Root,
    prefix: String,
}

/// A response file as it was read.
pub(crate) struct Response {
    pub fingerprint: String,
    /// The file's content, or the reason why it cannot be read.
    pub bytes: Result<Bytes, String>,
}

/// The ETag of a file, or else its time and size.
pub(crate) fn fingerprint(file: Option<&ObjectMeta>) -> String {
    match file {
        Some(ObjectMeta { e_tag: Some(tag), .. }) => tag.trim_matches('"').to_owned(),
        Some(file) => format!("{:x}-{:x}", file.last_modified.timestamp_micros(), file.size),
        None => MISSING.to_owned(),
    }
}

fn system_error(error: &Error) -> Option<&io::Error> {
    iter::successors(error.source(), |error| (*error).source()).find_map(|error| error.downcast_ref())
}

/// The operating system's message if there is one, and otherwise the object store's.
fn cause(error: &Error) -> String {
    system_error(error).map_or_else(|| error.to_string(), ToString::to_string)
}

impl Folder {
    pub(crate) fn raw(root: &Root, dataset: &Dataset) -> Self {
        Self { root: root.clone(), prefix: dataset.folder("raw") }
    }

    pub(crate) fn agg(root: &Root, dataset: &Dataset) -> Self {
        Self { root: root.clone(), prefix: dataset.folder("agg") }
    }

    fn path(&self, name: &str) -> Result<Path, Error> {
        Ok(Path::parse(format!("{}/{name}", self.prefix))?)
    }

    fn shown(&self, name: &str) -> String {
        format!("{}/{}/{name}", self.root.location, self.prefix)
    }

    fn cannot(&self, verb: &str, name: &str, error: &Error) -> AggError {
        AggError::unavailable(format_args!("{verb} {}", self.shown(name)), cause(error))
    }

    pub(crate) fn malformed(&self, name: &str, problem: impl ToString) -> AggError {
        AggError::Malformed { file: self.shown(name), problem: problem.to_string() }
    }

    /// A whole file, or `None` if there is none.
    pub(crate) async fn get(&self, name: &str) -> Result<Option<(ObjectMeta, Bytes)>> {
        let read = async {
            let file = self.root.objects.get(&self.path(name)?).await?;
            Ok((file.meta.clone(), file.bytes().await?))
        };
        match read.await {
            Err(Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(|error| self.cannot("read", name, &error)),
        }
    }

    /// Classifies a failed read of the file `name`. If only this file is at fault, returns a placeholder fingerprint
    /// and a reason, which the caller records as the failure of the file's slice. Any other fault is returned as an
    /// error, because an outage must not mark every slice as failed.
    fn classify_failure(&self, name: &str, error: &Error) -> Result<(&'static str, String)> {
        let system = system_error(error);
        let is_exhausted = system.and_then(io::Error::raw_os_error).is_some_and(|code| EXHAUSTED.contains(&code));
        let is_denied = matches!(error, Error::PermissionDenied { .. } | Error::InvalidPath { .. });
        if matches!(error, Error::NotFound { .. }) {
            Ok((MISSING, format!("{name} is missing")))
        } else if is_denied || (self.root.is_local() && !is_exhausted) {
            Ok((UNREADABLE, format!("cannot read {name}: {}", cause(error))))
        } else {
            Err(self.cannot("read", name, error))
        }
    }

    pub(crate) async fn fingerprint(&self, name: &str) -> Result<String> {
        match async { self.root.objects.head(&self.path(name)?).await }.await {
            Ok(file) => Ok(fingerprint(Some(&file))),
            Err(error) => Ok(self.classify_failure(name, &error)?.0.to_owned()),
        }
    }

    pub(crate) async fn response(&self, name: &str) -> Result<Response> {
        let read = async {
            let file = self.root.objects.get(&self.path(name)?).await?;
            let fingerprint = fingerprint(Some(&file.meta));
            let bytes = match file.meta.size {
                ..=MAX_RESPONSE_BYTES => Ok(file.bytes().await?),
                size => Err(format!("{name} has {size} bytes, and the limit is {} MiB", MAX_RESPONSE_BYTES >> 20)),
            };
            Ok(Response { fingerprint, bytes })
        };
        read.await.or_else(|error| {
            let (fingerprint, reason) = self.classify_failure(name, &error)?;
            Ok(Response { fingerprint: fingerprint.to_owned(), bytes: Err(reason) })
        })
    }

    /// The name and size of each file under `subfolder`, or of every file for `""`. Names are relative to this folder.
    pub(crate) async fn list(&self, subfolder: &str) -> Result<Vec<(String, u64)>> {
        let listing = async { self.root.objects.list(Some(&self.path(subfolder)?)).try_collect::<Vec<_>>().await };
        let listing = listing.await.map_err(|error| self.cannot("list", subfolder, &error))?;
        let named = |file: ObjectMeta| Some((file.location.as_ref().get(self.prefix.len() + 1..)?.into(), file.size));
        let mut files: Vec<_> = listing.into_iter().filter_map(named).collect();
        files.sort();
        Ok(files)
    }

    pub(crate) async fn remove(&self, name: &str) -> Result<()> {
        match async { self.root.objects.delete(&self.path(name)?).await }.await {
            Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.cannot("remove", name, &error)),
        }
    }

    /// Removes all that [`Self::list`] finds.
    pub(crate) async fn remove_all(&self, subfolder: &str) -> Result<()> {
        for (name, _) in self.list(subfolder).await? {
            self.remove(&name).await?;
        }
        Ok(())
    }

    /// Returns the object store and the path through which to write `name`. On a local disk, the write's temporary file
    /// is kept inside this folder, because the folder may be on a different volume from the root.
    fn writer(&self, name: &str) -> Result<(Arc<dyn ObjectStore>, Path), Error> {
        let Location::Folder(root) = &self.root.location else {
            return Ok((Arc::clone(&self.root.objects), self.path(name)?));
        };
        let objects = connect(&Location::Folder(root.join(&self.prefix)), true);
        Ok((objects.map_err(|error| Error::Generic { store: "folder", source: error.into() })?, Path::parse(name)?))
    }

    /// Writes a file atomically. Fails with [`AggError::Raced`] if the condition in `mode` is not met.
    pub(crate) async fn put(&self, name: &str, bytes: Bytes, mode: PutMode) -> Result<()> {
        let write = async {
            let (objects, path) = self.writer(name)?;
            objects.put_opts(&path, bytes.into(), mode.into()).await
        };
        match write.await {
            Ok(_) => Ok(()),
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Err(AggError::Raced),
            Err(error) => Err(self.cannot("write", name, &error)),
        }
    }

    /// Writes a file, provided that it has not changed since the caller read its metadata, `seen`. If `seen` is `None`,
    /// the file must not exist. In a local folder, the comparison with `seen` and the write are not atomic.
    pub(crate) async fn replace(&self, name: &str, bytes: Bytes, seen: Option<&ObjectMeta>) -> Result<()> {
        let mode = match seen {
            None => PutMode::Create,
            Some(seen) if !self.root.is_local() => {
                PutMode::Update(UpdateVersion { e_tag: seen.e_tag.clone(), version: seen.version.clone() })
            }
            Some(_) if self.fingerprint(name).await? == fingerprint(seen) => PutMode::Overwrite,
            Some(_) => return Err(AggError::Raced),
        };
        self.put(name, bytes, mode).await
    }
}
