//! The *root* is the folder or S3 prefix that holds the datasets. This module opens it and lists its datasets.

use std::fs::File;
use std::sync::Arc;

use backsight_store::{Entropy, Location, Machine, StoreError};
use futures::{StreamExt, stream};
use object_store::ObjectStore;
use object_store::path::Path;

use crate::limits::FILES_IN_FLIGHT;
use crate::{AggError, Dataset, Result};

/// The place that holds `<source>/klines/raw/` and `<source>/klines/agg/`.
#[derive(Clone, Debug)]
pub struct Root {
    pub(crate) location: Location,
    pub(crate) objects: Arc<dyn ObjectStore>,
}

/// The datasets in sorted order, and an error for each folder that could not be listed and so may hold more datasets.
pub(crate) type Found = (Vec<Dataset>, Vec<AggError>);

pub(crate) fn connect(location: &Location, create: bool) -> Result<Arc<dyn ObjectStore>> {
    location.connect(create, &(Arc::new(Machine) as Arc<dyn Entropy>)).map_err(|error| match error {
        StoreError::NotFound(_) => AggError::Refused(format!("there is no folder {location}")),
        other => other.into(),
    })
}

impl Root {
    /// Opens a root that must already exist.
    pub fn open(location: &Location) -> Result<Self> {
        Ok(Self { objects: connect(location, false)?, location: location.clone() })
    }

    /// Opens a root, and creates its folder if there is none.
    pub(crate) fn open_or_create(location: &Location) -> Result<Self> {
        Ok(Self { objects: connect(location, true)?, location: location.clone() })
    }

    pub(crate) fn is_local(&self) -> bool {
        matches!(self.location, Location::Folder(_))
    }

    /// Takes an exclusive lock on a local root, waiting if necessary. The lock lasts until the returned file is
    /// dropped.
    pub(crate) async fn lock(&self) -> Result<Option<File>> {
        let Location::Folder(folder) = self.location.clone() else { return Ok(None) };
        // Some file systems do not support locks. Continuing without the lock is safe enough, because a manifest is
        // still checked for changes before it is replaced.
        Ok(tokio::task::spawn_blocking(|| File::open(folder).ok().filter(|folder| folder.lock().is_ok())).await?)
    }

    async fn folders_in(&self, folder: Path) -> Result<Vec<Path>> {
        let listing = self.objects.list_with_delimiter(Some(&folder)).await;
        let cannot_list = |error| AggError::unavailable(format_args!("list {}/{folder}", self.location), error);
        Ok(listing.map_err(cannot_list)?.common_prefixes)
    }

    /// The folders in each of `parents`.
    async fn descend(&self, parents: Vec<Path>, errors: &mut Vec<AggError>) -> Vec<Path> {
        let listings = stream::iter(parents).map(|parent| self.folders_in(parent)).buffered(FILES_IN_FLIGHT);
        let listings = listings.collect::<Vec<_>>().await.into_iter();
        listings.filter_map(|listing| listing.map_err(|error| errors.push(error)).ok()).flatten().collect()
    }

    /// Finds the datasets. It lists one level of folders at a time, since a recursive listing would name every
    /// response.
    pub(crate) async fn datasets(&self) -> Found {
        let mut errors = Vec::new();
        let mut sources = self.descend(vec![Path::default()], &mut errors).await;
        // Skip `lost+found`. It exists if the root is the top of a volume, and listing it would fail, since only its
        // owner may read it.
        sources.retain(|source| source.as_ref() != "lost+found");
        let mut folders: Vec<_> = sources.into_iter().map(|source| source.join("klines").join("raw")).collect();
        for _level in ["symbol", "interval", "limit"] {
            folders = self.descend(folders, &mut errors).await;
        }
        let mut datasets: Vec<_> = folders.iter().filter_map(dataset_at).collect();
        datasets.sort();
        (datasets, errors)
    }
}

fn dataset_at(folder: &Path) -> Option<Dataset> {
    let [source, _, _, symbol, interval, limit] = folder.as_ref().split('/').collect::<Vec<_>>()[..] else {
        return None;
    };
    let limit = Dataset::limit_of(limit)?;
    Some(Dataset { source: source.into(), symbol: symbol.into(), interval: interval.into(), limit })
}
