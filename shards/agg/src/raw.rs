//! The raw manifest, as fetchers write it. Entries are read one at a time, and only what packing needs is kept.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::limits::MAX_HASH_BYTES;
use crate::response::{integer, millis, without_bom};

/// A slice (one saved exchange response) as the fetcher's manifest lists it. Only slices marked as complete or as
/// partial (still growing) are represented.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    pub hash: String,
    pub is_partial: bool,
    pub start: Option<i64>,
    /// The `open_time` of the slice's first and last rows, if the entry says.
    pub span: Option<(i64, i64)>,
    /// The slice's path within the dataset's folder, or why it has no path. To save memory, this is `None` when the
    /// path is the default, [`usual_file`].
    file: Option<Result<Box<str>, Box<str>>>,
}

pub(crate) fn usual_file(hash: &str) -> String {
    format!("responses/{hash}.json")
}

impl Slice {
    /// The slice's path within the dataset's folder, or why it has none.
    pub(crate) fn file(&self) -> Result<String, String> {
        match &self.file {
            None => Ok(usual_file(&self.hash)),
            Some(file) => file.clone().map(String::from).map_err(String::from),
        }
    }

    /// Reads an entry of the fetcher's manifest, or returns `None` if its status is neither complete nor partial. `key`
    /// is the entry's key if the entries are a JSON object, or its position if they are a list.
    fn of(key: &str, entry: &Value) -> Option<Self> {
        let text = |name: &str| entry.get(name)?.as_str().filter(|text| !text.is_empty());
        let time = |name: &str| match entry.get(name)? {
            Value::String(text) => integer(text),
            other => integer(&other.to_string()),
        };
        let is_partial = match text("slice_status").or(text("status"))?.to_ascii_lowercase().as_str() {
            "complete" | "ok" => false,
            "partial" => true,
            _ => return None,
        };
        let start = time("start_ms").or_else(|| time("first_ts")).or_else(|| integer(key.rsplit(':').nth(1)?));
        let span = time("first_ts").map(millis).zip(time("last_ts").map(millis));
        let (hash, file) = match text("slice_id").or(text("slice_hash")) {
            Some(hash) if hash.len() <= MAX_HASH_BYTES => {
                let usual = usual_file(hash);
                (hash, Some(inside(text("relative_path").unwrap_or(&usual))).filter(|file| *file != Ok(usual)))
            }
            _ => {
                let reason = format!("its entry needs a slice_id or slice_hash of 1 to {MAX_HASH_BYTES} bytes");
                (&key[..key.floor_char_boundary(MAX_HASH_BYTES)], Some(Err(reason)))
            }
        };
        let file = file.map(|file| file.map(Box::from).map_err(Box::from));
        Some(Self { hash: hash.to_owned(), is_partial, start: start.map(millis), span, file })
    }
}

/// Normalises a relative path. A path that is absolute, or climbs out of its folder, is an error.
fn inside(path: &str) -> Result<String, String> {
    let leaves = || format!("the path {path:?} leaves the dataset's folder");
    if path.starts_with(['/', '\\']) || path.contains("://") || path.get(1..3) == Some(":\\") {
        return Err(leaves());
    }
    let mut steps = Vec::new();
    for step in path.split(['/', '\\']) {
        match step {
            "" | "." => {}
            ".." => drop(steps.pop().ok_or_else(leaves)?),
            name => steps.push(name),
        }
    }
    Ok(steps.join("/"))
}

struct Slices(Vec<Slice>);

impl<'de> Deserialize<'de> for Slices {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Slices {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("`slices` to be an object or a list")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, entry)) = entries.next_entry::<String, Value>()? {
            self.0.extend(Slice::of(&key, &entry));
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        let mut place = 0_u64;
        while let Some(entry) = entries.next_element::<Value>()? {
            place += 1;
            self.0.extend(Slice::of(&format!("entry {place}"), &entry));
        }
        Ok(self)
    }
}

/// The slices of a manifest, without duplicate hashes. They are sorted by start time and then by hash, and slices with
/// no start time come last.
pub(crate) fn slices(manifest: &[u8]) -> serde_json::Result<Vec<Slice>> {
    #[derive(Deserialize)]
    struct Manifest {
        slices: Slices,
    }

    let Manifest { slices: Slices(mut slices) } = serde_json::from_slice(without_bom(manifest))?;
    slices.sort_unstable_by(|a, b| {
        (&a.hash, a.is_partial, a.start, &a.file).cmp(&(&b.hash, b.is_partial, b.start, &b.file))
    });
    slices.dedup_by(|later, first| later.hash == first.hash);
    slices.sort_by_key(|slice| slice.start.unwrap_or(i64::MAX));
    Ok(slices)
}
