//! Keeps one dataset's parts in one table of the store up to date.
//!
//! Each part has a *label* that is computed from its content. A part is *staged* when its file is in the store but not
//! yet committed, and *live* once the table has it. To commit, the caller lists the labels that the dataset should
//! have, and parts are added and removed to match. So a commit is safe to repeat: if the table already matches the
//! list, nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use arrow::datatypes::SchemaRef;
use backsight_store::table::{Mode, Part, PartSource, TableChange};
use backsight_store::{Snapshot, Store, StoreError, Uncommitted};
use bytes::Bytes;
use itertools::Itertools;
use serde_json::json;

use crate::schema::DATASET;
use crate::{AggError, Dataset, Result};

/// A part that is stored and not yet committed.
struct Staged {
    part: Part,
    file: Uncommitted,
    slices: Vec<String>,
}

pub(crate) struct PartRegistry {
    store: Store,
    dataset: Dataset,
    table: &'static str,
    schema: SchemaRef,
    /// The part number of each of the dataset's parts that the table holds. The key is the part's label (a string that
    /// identifies its content), without the prefix that names the dataset.
    live: BTreeMap<String, u64>,
    staged: BTreeMap<String, Staged>,
    /// True during a rebuild, until its commit. While true, every part in the table is replaced, even a part whose
    /// content has not changed.
    pub replaces_all: bool,
    /// The logseq of the last commit made through this registry.
    pub committed: Option<u64>,
}

impl PartRegistry {
    pub(crate) fn new(store: &Store, dataset: &Dataset, table: &'static str, schema: SchemaRef) -> Self {
        let store = store.clone();
        let dataset = dataset.clone();
        let live = BTreeMap::new();
        let staged = BTreeMap::new();
        Self { store, dataset, table, schema, live, staged, replaces_all: false, committed: None }
    }

    fn prefix(&self) -> String {
        format!("{} ", self.dataset)
    }

    /// Reads which of the dataset's parts the table holds at `snapshot`. The next commit is refused if that set has
    /// changed since.
    pub(crate) fn refresh(&mut self, snapshot: &Snapshot) {
        let prefix = self.prefix();
        let parts = snapshot.table(self.table).into_iter().flat_map(|table| table.parts);
        self.live =
            parts.filter_map(|part| Some((part.label.strip_prefix(&prefix)?.to_owned(), part.number))).collect();
    }

    pub(crate) fn live_numbers(&self) -> Vec<u64> {
        self.live.values().copied().sorted().collect()
    }

    /// Returns whether the part with this label is already in the table or waiting to be committed, so that its file
    /// need not be copied into the store.
    pub(crate) fn has(&self, label: &str) -> bool {
        self.staged.contains_key(label) || self.is_live(label)
    }

    fn is_live(&self, label: &str) -> bool {
        !self.replaces_all && self.live.contains_key(label)
    }

    /// Returns whether committing the parts labelled `wanted` would keep every part that the dataset has in the table.
    pub(crate) fn only_adds(&self, wanted: &[String]) -> bool {
        wanted.iter().filter(|label| self.is_live(label)).count() == self.live.len()
    }

    pub(crate) fn staged_slices(&self) -> usize {
        self.staged.values().map(|staged| staged.slices.len()).sum()
    }

    /// Copies a part's file into the store, ready for a commit. Does nothing if a part with this label is already in
    /// the table or waiting to be committed.
    pub(crate) async fn stage(&mut self, label: &str, file: Bytes, slices: &[String]) -> Result<()> {
        if self.has(label) {
            return Ok(());
        }
        let constants = DATASET.into_iter().zip(self.dataset.columns(1)).collect_vec();
        let uncommitted = Uncommitted::new(&self.store);
        let mut part = uncommitted.put_part(file, &self.schema, &constants).await?;
        part.label = self.prefix() + label;
        self.staged.insert(label.to_owned(), Staged { part, file: uncommitted, slices: slices.to_vec() });
        Ok(())
    }

    /// Makes the dataset's parts in the table exactly those labelled `wanted`, in at most one commit. Each of them must
    /// be in the table already, or have been passed to `stage`.
    pub(crate) async fn commit(&mut self, wanted: &[String], message: &str) -> Result<()> {
        let (kept, added): (BTreeSet<_>, Vec<_>) = wanted.iter().partition_map(|label| match self.is_live(label) {
            true => itertools::Either::Left(label),
            false => itertools::Either::Right(label),
        });
        let mut change = TableChange::begin(self.table, Mode::CreateOrAppend, self.schema.clone())?;
        change.remove =
            self.live.iter().filter(|(label, _)| !kept.contains(label)).map(|(_, number)| *number).collect();
        if added.is_empty() && change.remove.is_empty() {
            return Ok(());
        }
        if !added.iter().all(|label| self.staged.contains_key(*label)) {
            return Err(AggError::Raced);
        }
        let attrs = json!({"dataset": self.dataset.to_string()}).to_string();
        let files = Uncommitted::new(&self.store);
        for Staged { part, file, slices } in added.iter().filter_map(|label| self.staged.remove(*label)) {
            files.take_over(file.hand_over());
            change.sources.extend(slices.iter().map(|hash| PartSource {
                id: self.dataset.slice_id(hash),
                of_type: "slice",
                attrs: attrs.clone(),
                edge: "packed_into",
                parts: vec![change.parts.len()],
                ..PartSource::default()
            }));
            change.parts.push(part);
        }
        change.expect = Some((self.prefix(), self.live_numbers()));
        change.message = format!("{message} {}", self.dataset);
        let logseq = change.commit(&files).await.map_err(|error| match error {
            StoreError::Conflict(_) => AggError::Raced,
            other => other.into(),
        })?;
        (self.committed, self.replaces_all) = (Some(logseq.0), false);
        self.refresh(&self.store.snapshot(logseq).await?);
        Ok(())
    }

    /// Deletes the staged files that were never committed.
    pub(crate) async fn discard(&mut self) {
        for staged in mem::take(&mut self.staged).into_values() {
            staged.file.discard().await;
        }
    }
}
