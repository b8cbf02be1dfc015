//! Files uploaded as inputs for a job. The caller gets only an opaque handle, so it cannot claim a hash or a content
//! other than the one that it sent.

use crate::environment::micros;
use crate::format::UploadNote;
use crate::limits::{WRITER_GRACE, check_name};
use crate::objects::{self, SCRATCH, envelope};
use crate::{Committer, Content, Contents, Result, StoreError, Uncommitted};

/// A file that was uploaded.
#[derive(Clone, Debug)]
pub struct Upload {
    /// The name that the sender gave the file.
    pub name: String,
    /// A reference to the file's stored bytes.
    pub content: Content,
    /// Whether this upload stored the bytes. If false, `content` refers to a copy that the store already had.
    pub is_new: bool,
}

impl Uncommitted {
    /// Registers a stored content as an upload, and returns a handle by which any node can find it. `self` must hold
    /// the content's pieces and nothing else.
    pub async fn keep_upload(self, name: &str, content: Content) -> Result<String> {
        check_name("a file's name", name)?;
        let Committer { backend, log, .. } = self.committer();
        let (newest, ()) = tokio::try_join!(log.latest(), backend.clock.synchronize())?;
        let logseq = newest.logseq;
        let (content, is_new) = match Contents::new(backend, log).find(newest, &content.file_id(), logseq).await {
            // Reuse a stored copy only if Backsight wrote it. A user's own artifact could have this id with any
            // content.
            Ok(kept) if kept.stored().is_lineage => {
                self.discard().await;
                (kept, false)
            }
            Ok(_) | Err(StoreError::NotFound(_)) => (content, true),
            Err(error) => return Err(error),
        };
        let handle = backend.objects.new_name();
        let note = UploadNote { name: name.to_owned(), content: content.stored(), is_new, time: backend.clock.now() };
        self.put(objects::path(SCRATCH, &handle), move |path| vec![envelope::seal(path, &note)]).await??;
        // Stop tracking the files, so that dropping `self` does not remove them. A later sweep removes them, unless a
        // job commits them first.
        drop(self.hand_over());
        Ok(handle)
    }
}

impl Contents {
    /// The upload with this handle.
    pub async fn upload(&self, handle: &str) -> Result<Upload> {
        let gone = || {
            StoreError::NotFound(format!(
                "there is no upload `{handle:.40}`, or it has been swept or is over 12 hours old; send the file again"
            ))
        };
        if handle.len() != 32 || !handle.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(gone());
        }
        let path = objects::path(SCRATCH, handle);
        let note: UploadNote =
            envelope::unseal(&path, &self.backend.objects.find(&path, None).await?.ok_or_else(gone)?)?;
        self.backend.clock.synchronize().await?;
        if self.backend.clock.now().saturating_sub(note.time) > micros(WRITER_GRACE / 2) {
            return Err(gone());
        }
        Ok(Upload { name: note.name, content: Content::new(&note.content), is_new: note.is_new })
    }
}
