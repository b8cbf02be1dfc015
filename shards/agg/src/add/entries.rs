//! Adds entries to a raw manifest. The manifest's existing values are kept exactly as the fetcher wrote them.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Result, from_slice, from_str, json};

use crate::Dataset;
use crate::raw::usual_file;
use crate::response::without_bom;

type Object = BTreeMap<String, Box<RawValue>>;

pub(super) struct NewSlice {
    pub hash: String,
    /// The `open_time` of the slice's first and last rows.
    pub span: (i64, i64),
    pub rows: usize,
}

impl NewSlice {
    fn entry(&self) -> Result<Box<RawValue>> {
        to_raw_value(&json!({
            "slice_id": self.hash,
            "slice_status": "complete",
            "start_ms": self.span.0,
            "first_ts": self.span.0,
            "last_ts": self.span.1,
            "n_items": self.rows,
            "relative_path": usual_file(&self.hash),
        }))
    }
}

/// `manifest` with entries for `slices` added. With no manifest, a new one is made.
pub(super) fn with_slices(manifest: Option<&[u8]>, dataset: &Dataset, slices: &[&NewSlice]) -> Result<Vec<u8>> {
    let manifest = manifest.unwrap_or(b"{}");
    let mut manifest: Object = from_slice(without_bom(manifest))?;
    let listed = manifest.get("slices").map_or("{}", |listed| listed.get());
    let listed = if listed.starts_with('[') {
        let mut entries: Vec<Box<RawValue>> = from_str(listed)?;
        for slice in slices {
            entries.push(slice.entry()?);
        }
        serde_json::to_string_pretty(&entries)?
    } else {
        let mut entries: Object = from_str(listed)?;
        for slice in slices {
            let key = format!("{}:{}:{}:{}", dataset.symbol, dataset.interval, slice.span.0, dataset.limit);
            // The manifest may already have an entry with this key, such as a fetcher's record of a failed request. If
            // so, append the slice's hash to make the key unique.
            let key = if entries.contains_key(&key) { format!("{key}:{}", slice.hash) } else { key };
            entries.insert(key, slice.entry()?);
        }
        serde_json::to_string_pretty(&entries)?
    };
    manifest.insert("slices".into(), RawValue::from_string(listed)?);
    serde_json::to_vec(&manifest)
}
