//! The agg manifest: which slices each part holds, and which slices failed.

use std::collections::{BTreeMap, HashSet};

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Serialize};

use crate::part::{Contents, PartFile};
use crate::raw::Slice;
use crate::{Dataset, Failure};

pub(crate) const PARTS: &str = "parts";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AggManifest {
    dataset: DatasetHeader,
    pub parts: Vec<PartEntry>,
    #[serde(default)]
    pub agg_failed: BTreeMap<String, Failure>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct DatasetHeader {
    source: String,
    kind: String,
    symbol: String,
    interval: String,
    limit: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartEntry {
    pub part: String,
    #[serde(flatten)]
    pub contents: Contents,
    pub created_at: String,
    pub bytes: u64,
    pub checksum: String,
}

pub(crate) fn part_name(number: u32) -> String {
    format!("part-{number:06}.parquet")
}

/// The path of a part within the dataset's `agg/` folder.
pub(crate) fn part_path(name: &str) -> String {
    format!("{PARTS}/{name}")
}

pub(crate) fn part_number(name: &str) -> Option<u32> {
    name.strip_prefix("part-")?.strip_suffix(".parquet")?.parse().ok().filter(|number| part_name(*number) == name)
}

pub(crate) fn timestamp(micros: i64) -> String {
    DateTime::from_timestamp_micros(micros).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Secs, true)
}

impl PartEntry {
    pub(crate) fn new(number: u32, file: &PartFile, created_micros: i64) -> Self {
        Self {
            part: part_name(number),
            contents: file.contents.clone(),
            created_at: timestamp(created_micros),
            bytes: file.bytes.len() as u64,
            checksum: file.checksum.clone(),
        }
    }

    /// The part's path within the dataset's `agg/` folder.
    pub(crate) fn file(&self) -> String {
        part_path(&self.part)
    }
}

impl AggManifest {
    pub(crate) fn new(dataset: &Dataset) -> Self {
        let Dataset { source, symbol, interval, limit } = dataset.clone();
        let dataset = DatasetHeader { source, kind: "klines".into(), symbol, interval, limit };
        Self { dataset, parts: Vec::new(), agg_failed: BTreeMap::new() }
    }

    /// Returns the number for the next part: one more than the highest. Gaps are never filled, because a packer that
    /// claims a number must know every lower-numbered part, so that it does not pack their slices again.
    pub(crate) fn next_number(&self) -> u32 {
        self.parts.last().and_then(|entry| part_number(&entry.part)).unwrap_or(0).saturating_add(1)
    }

    /// The `slices` that no part holds yet.
    pub(crate) fn unpacked(&self, mut slices: Vec<Slice>) -> Vec<Slice> {
        let packed: HashSet<_> = self.parts.iter().flat_map(|entry| &entry.contents.slice_hashes).collect();
        slices.retain(|slice| !packed.contains(&slice.hash));
        slices
    }

    /// Removes and returns each part that holds a slice which an earlier part also holds. This can happen if `agg/` is
    /// emptied in the middle of one packer's poll, and a second packer then packs the dataset again.
    pub(crate) fn take_repeats(&mut self) -> Vec<PartEntry> {
        let mut packed = HashSet::new();
        let mut repeats = Vec::new();
        for (at, entry) in self.parts.iter().enumerate() {
            match entry.contents.slice_hashes.iter().any(|hash| packed.contains(hash)) {
                true => repeats.push(at),
                false => packed.extend(&entry.contents.slice_hashes),
            }
        }
        repeats.into_iter().rev().map(|at| self.parts.remove(at)).collect()
    }
}
