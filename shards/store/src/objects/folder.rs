//! A local folder as an object store whose writes survive a power cut.
//!
//! `LocalFileSystem` never syncs, and syncing after it returns is too late: the name would exist before the bytes
//! did, and a slot that is torn can never be mended. So a put writes and syncs a staged file, and only then links it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path as FilePath, PathBuf};
use std::{fmt, sync::Arc};

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::{SCRATCH, STAGING};
use crate::Entropy;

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

/// Makes a folder and those above it, syncing the entry of each that is new.
pub(crate) fn create_folder(folder: &FilePath) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(FilePath::new("."));
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}

/// Returns false if the target exists and may not be replaced.
fn publish(staged: &FilePath, target: &FilePath, payload: &PutPayload, replace: bool) -> io::Result<bool> {
    let folder = target.parent().ok_or(io::ErrorKind::InvalidInput)?;
    create_folder(staged.parent().ok_or(io::ErrorKind::InvalidInput)?)?;
    create_folder(folder)?;
    let mut file = File::create_new(staged)?;
    payload.iter().try_for_each(|bytes| file.write_all(bytes))?;
    file.sync_data()?;
    let published = match if replace { fs::rename(staged, target) } else { fs::hard_link(staged, target) } {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
        outcome => outcome.map(|()| true)?,
    };
    // Also when the target was there: it may be this writer's own earlier try, linked but not yet synced.
    File::open(folder)?.sync_all()?;
    Ok(published)
}

impl fmt::Display for SyncedFolder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(formatter)
    }
}

#[async_trait]
impl ObjectStore for SyncedFolder {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        // A power cut ends the jobs that need these, and their checksums tell any that lives on.
        if location.prefix_matches(&Path::from(SCRATCH)) {
            return self.files.put_opts(location, payload, options).await;
        }
        let target = self.files.path_to_filesystem(location)?;
        let staged = self.staging.join(self.entropy.unique_name());
        let outcome = tokio::task::spawn_blocking(move || {
            let attempt = || {
                let outcome = publish(&staged, &target, &payload, options.mode == PutMode::Overwrite);
                // A staged file that cannot be removed now is removed by a later sweep.
                let _ = fs::remove_file(&staged);
                outcome
            };
            // Another process may have taken the staged file for one that a crash left.
            let was_swept = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
            (0..2)
                .fold(attempt(), |outcome, _| if outcome.as_ref().is_err_and(was_swept) { attempt() } else { outcome })
        });
        match outcome.await? {
            Ok(true) => Ok(PutResult { e_tag: None, version: None }),
            Ok(false) => Err(Error::AlreadyExists { path: location.to_string(), source: "it exists".into() }),
            Err(error) => Err(Error::Generic { store: "folder", source: error.into() }),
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
