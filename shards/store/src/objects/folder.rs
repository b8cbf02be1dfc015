//! A local folder as an object store whose writes survive a power cut.
//!
//! `LocalFileSystem` never syncs, and syncing after it returns is too late: a crash could leave the name without the
//! bytes, and a torn slot cannot be repaired. So a put writes and syncs a staged file, and only then links that file to
//! its name.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::{LOG, SCRATCH, STAGING, Stamp, names};
use crate::Entropy;

/// How many consecutive slots must be missing before [`list_slots`] assumes that the log has ended. If more slots than
/// this were lost, the loss is noticed when a checkpoint is found with a higher number than the last slot.
pub(super) const LOOKAHEAD: u64 = 64;

/// The failures of a put that callers must handle specially.
#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    /// The file exists under its name, but a power cut could undo that.
    #[error("its folder cannot be synced to disk: {0}")]
    NotSynced(io::Error),
    /// The file system has no hard links, so it cannot create a name atomically only if the name is free.
    #[error(
        "the file system makes no hard links, which a store in a folder needs to commit ({0}); use one that does, such \
         as ext4, XFS, Btrfs, ZFS or NFS, or use S3"
    )]
    NoHardLinks(io::Error),
}

#[derive(Debug)]
pub(crate) struct SyncedFolder {
    files: LocalFileSystem,
    staging: PathBuf,
    entropy: Arc<dyn Entropy>,
}

impl SyncedFolder {
    pub(crate) fn open(root: &FilePath, entropy: Arc<dyn Entropy>) -> Result<Self> {
        Ok(Self { files: LocalFileSystem::new_with_prefix(root)?, staging: root.join(STAGING), entropy })
    }
}

/// Creates a folder and any missing parents, and syncs the directory entry of each new folder.
pub(crate) fn create_folder(folder: &FilePath) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(FilePath::new("."));
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => Err(error),
        // If the sync fails, remove the folder. Otherwise the next attempt would assume that the folder was synced.
        _ => sync_folder(parent).inspect_err(|_| drop(fs::remove_dir(folder))),
    }
}

fn sync_folder(folder: &FilePath) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Lists the slots from `first` on, by calling `stat` on each slot's file name in turn.
pub(super) fn list_slots(root: &FilePath, first: u64) -> io::Result<BTreeMap<u64, Stamp>> {
    let mut slots = BTreeMap::new();
    let mut path = root.join(LOG);
    let mut number = first;
    let mut end = first.saturating_add(LOOKAHEAD);
    while number < end {
        path.push(format!("{number:020}"));
        match fs::metadata(&path) {
            Ok(file) => {
                let modified_micros = file.mtime() * 1_000_000 + file.mtime_nsec() / 1_000;
                slots.insert(number, Stamp { bytes: file.len(), modified_micros, tag: Some(file.ino().to_string()) });
                end = number.saturating_add(LOOKAHEAD + 1);
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        path.pop();
        number += 1;
    }
    Ok(slots)
}

/// One put: writes a staged file, then gives it its final name.
struct Put {
    staged: PathBuf,
    target: PathBuf,
    payload: PutPayload,
    replaces: bool,
    is_synced: bool,
}

impl Put {
    /// Writes the bytes to the temporary path `staged`, then gives the file its final name. Returns false if that name
    /// exists and this put must not replace it.
    fn publish(&self) -> io::Result<bool> {
        let folder = self.target.parent().ok_or(io::ErrorKind::InvalidInput)?;
        create_folder(self.staged.parent().ok_or(io::ErrorKind::InvalidInput)?)?;
        create_folder(folder)?;
        let mut file = File::create_new(&self.staged)?;
        self.payload.iter().try_for_each(|bytes| file.write_all(bytes))?;
        if self.is_synced {
            file.sync_data()?;
        }
        // Close before publishing. NFS may report a failed write, and show the bytes to other machines, only on close
        // or sync.
        drop(file);
        let published =
            if self.replaces { fs::rename(&self.staged, &self.target).map(|()| true)? } else { self.link()? };
        // Sync even if the target already existed: its writer may have linked it and not yet synced.
        if self.is_synced {
            sync_folder(folder).map_err(|error| io::Error::other(FolderError::NotSynced(error)))?;
        }
        Ok(published)
    }

    fn link(&self) -> io::Result<bool> {
        use rustix::io::Errno;

        let Err(error) = fs::hard_link(&self.staged, &self.target) else { return Ok(true) };
        match Errno::from_io_error(&error) {
            Some(Errno::EXIST) => Ok(false),
            Some(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS | Errno::MLINK) => {
                Err(io::Error::other(FolderError::NoHardLinks(error)))
            }
            _ => Err(error),
        }
    }
}

impl fmt::Display for SyncedFolder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(formatter)
    }
}

#[async_trait]
impl ObjectStore for SyncedFolder {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let put = Put {
            staged: self.staging.join(names::new_name(&*self.entropy)),
            target: self.files.path_to_filesystem(location)?,
            payload,
            replaces: options.mode == PutMode::Overwrite,
            // Scratch files need no sync. A power cut ends the jobs that use them, and checksums catch damage if a job
            // survives.
            is_synced: !names::is_in(SCRATCH, location),
        };
        let outcome = tokio::task::spawn_blocking(move || {
            let attempt = || {
                let outcome = put.publish();
                // A staged file that cannot be removed now is removed by a later sweep.
                let _ = fs::remove_file(&put.staged);
                outcome
            };
            // Another process's sweep may have mistaken the staged file for a crash's leftover, so try again.
            let was_swept = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
            (0..2)
                .fold(attempt(), |outcome, _| if outcome.as_ref().is_err_and(was_swept) { attempt() } else { outcome })
        });
        match outcome.await? {
            Ok(true) => Ok(PutResult { e_tag: None, version: None }),
            Ok(false) => Err(Error::AlreadyExists { path: location.to_string(), source: "it exists".into() }),
            Err(error) => Err(Error::Generic {
                store: "folder",
                source: error.downcast::<FolderError>().map_or_else(Into::into, Into::into),
            }),
        }
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(Error::NotSupported { source: "a multipart upload would not be synced".into() })
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.files.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(Error::NotSupported { source: "a copy would not be synced".into() })
    }
}
