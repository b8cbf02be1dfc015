//! Makes sure that no commit refers to a file that has been removed.
//!
//! A sweep assumes that an old file which no commit refers to was left by a dead writer. Before it removes such files,
//! the sweep records its cut-off date in the log. A slow writer must read that entry before it can commit, and gives up
//! if one of its files is older than the cut-off. Each file is also checked once for existence, in case something else
//! has removed it.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::environment::micros;
use crate::limits::WRITER_GRACE;
use crate::log::Manifest;
use crate::objects::CONCURRENT_REQUESTS;
use crate::{Result, StoreError, Uncommitted};

/// When each file of one write was stored, by the store's clock.
#[derive(Default)]
pub(crate) struct FileDates(BTreeMap<Path, i64>);

impl FileDates {
    /// Fails unless a commit made on top of `manifest` can safely refer to the files in `new` and `shared`. All of them
    /// must exist. The `new` files must also be recent enough that no sweep could remove them. The `shared` files may
    /// be of any age, since earlier commits already refer to them.
    pub(crate) async fn check(
        &mut self,
        files: &Uncommitted,
        manifest: &Manifest,
        new: &[Path],
        shared: &[Path],
    ) -> Result<()> {
        let backend = files.backend();
        let unknown: Vec<_> = new.iter().chain(shared).filter(|path| !self.0.contains_key(*path)).cloned().collect();
        let date = |path: Path| async move {
            let date = backend.objects.date_of(&path).await?.ok_or_else(|| gone(&path))?;
            Ok::<_, StoreError>((path, date))
        };
        let dates: Vec<_> = stream::iter(unknown).map(date).buffer_unordered(CONCURRENT_REQUESTS).try_collect().await?;
        self.0.extend(dates);

        let Some((date, oldest)) = new.iter().filter_map(|path| Some((*self.0.get(path)?, path))).min() else {
            return Ok(());
        };
        if manifest.sweeps.iter().any(|sweep| sweep.slot >= files.first_slot() && date < sweep.before) {
            return Err(gone(oldest));
        }
        // The first release of Backsight sweeps old files without announcing it in the log, which the check above would
        // miss. So also refuse files that are nearly old enough for such a sweep.
        if backend.clock.now().saturating_sub(date) > micros(WRITER_GRACE / 2) {
            return Err(StoreError::Unavailable("a write may take at most 12 hours; nothing was committed".into()));
        }
        Ok(())
    }
}

fn gone(path: &Path) -> StoreError {
    StoreError::Unavailable(format!("{path} was removed before its write could commit; nothing was committed"))
}
