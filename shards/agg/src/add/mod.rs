//! `agg add`: turns exchanges' CSV files and saved REST responses into complete slices under `raw/`. No other code in
//! this crate writes to `raw/`.
//!
//! Every file is read and checked before anything is written, so a refusal leaves `raw/` unchanged.

mod appender;
mod dump;
mod entries;
mod name;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::PathBuf;

use backsight_store::Location;
use tokio::sync::mpsc;

use self::appender::Appender;
use self::dump::ReadItem;
use crate::{Dataset, Result, Root};

/// Options that select the dataset to which each file is added.
#[derive(Clone, Debug)]
pub struct AddOptions {
    /// The exchange.
    pub source: String,
    /// Overrides the symbol in each file's name.
    pub symbol: Option<String>,
    /// Overrides the interval in each file's name.
    pub interval: Option<String>,
    /// The most rows in a slice.
    pub limit: u32,
}

/// What was added to a dataset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Added {
    /// New slices.
    pub slices: usize,
    /// Candles in the new slices.
    pub candles: u64,
    /// Candles that were left out, because the dataset already held them.
    pub held: u64,
}

/// Adds the candles in `files` that their datasets lack. `note` is called with messages about what was inferred or
/// skipped.
pub async fn add(
    root: &Location,
    files: &[PathBuf],
    options: &AddOptions,
    note: &(dyn Fn(&str) + Sync),
) -> Result<Vec<(Dataset, Added)>> {
    let datasets = files.iter().map(|file| name::dataset_of(file, options)).collect::<Result<Vec<_>>>()?;
    let root = &Root::open_or_create(root)?;
    let _lock = root.lock().await?;
    let mut appenders = BTreeMap::new();
    for (file, dataset) in files.iter().cloned().zip(datasets) {
        let appender = match appenders.entry(dataset.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(Appender::open(root, dataset).await?),
        };
        let (sender, mut items) = mpsc::channel(1);
        let reading = tokio::task::spawn_blocking(move || dump::read(&file, |item| sender.blocking_send(item).is_ok()));
        while let Some(item) = items.recv().await {
            match item {
                ReadItem::Rows(rows) => appender.take(rows, note).await?,
                ReadItem::Note(text) => note(&text),
            }
        }
        reading.await??;
        appender.end_file()?;
    }
    let mut added = Vec::new();
    for (dataset, appender) in appenders {
        added.push((dataset, appender.write().await?));
    }
    Ok(added)
}
