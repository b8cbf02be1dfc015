//! Files that wait for a job. A caller holds only a handle, so it can claim no other hash or content than it sent.

use crate::environment::micros;
use crate::format::UploadNote;
use crate::limits::{WRITER_GRACE, check_name};
use crate::objects::{self, SCRATCH, envelope};
use crate::{Committer, Content, Contents, Result, StoreError, Uncommitted};

/// A file that was uploaded.
#[derive(Clone, Debug)]
pub struct Upload {
    /// What its sender called it.
    pub name: String,
    /// Its bytes.
    pub content: Content,
    /// False if the store had these bytes already, and `content` is that copy.
    pub is_new: bool,
}

impl Uncommitted {
    /// Keeps a content, whose pieces are all that this set has, and returns the handle by which any node finds it.
    pub async fn keep_upload(self, name: &str, content: Content) -> Result<String> {
        check_name("a file's name", name)?;
        let Committer { backend, log, .. } = self.committer();
        let (newest, ()) = tokio::try_join!(log.latest(), backend.clock.synchronize())?;
        let logseq = newest.logseq;
        let (content, is_new) = match Contents::new(backend, log).find(newest, &content.file_id(), logseq).await {
            // A user's own artifact may have this id, and any content.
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
        // From here the files are the sweep's to remove, unless a job commits them.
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
