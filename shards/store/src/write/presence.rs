//! Makes sure that no commit names a file that is gone.
//!
//! A sweep takes a file that no commit names, and that is old, for one that a dead writer left. Before it removes any,
//! it says in the log which date it goes by. A write that is still alive cannot commit without reading that, and gives up
//! if one of its files is older. Each file is also looked for once, in case something else has removed it.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::environment::micros;
use crate::limits::WRITER_GRACE;
use crate::log::Manifest;
use crate::objects::CONCURRENT_REQUESTS;
use crate::{Result, StoreError, Uncommitted};

/// The dates of the files that one write names.
#[derive(Default)]
pub(crate) struct FileDates(BTreeMap<Path, i64>);

impl FileDates {
    /// Fails unless a commit after `manifest` may name these files. Earlier commits name the `shared` ones too.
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
        // The first release sweeps without saying so.
        if backend.clock.now().saturating_sub(date) > micros(WRITER_GRACE / 2) {
            return Err(StoreError::Unavailable("a write may take at most 12 hours; nothing was committed".into()));
        }
        Ok(())
    }
}

fn gone(path: &Path) -> StoreError {
    StoreError::Unavailable(format!("{path} was removed before its write could commit; nothing was committed"))
}
