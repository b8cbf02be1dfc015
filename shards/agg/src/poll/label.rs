//! A *label* is a string that identifies a part in the store by its content. Every label can be computed from manifests
//! and file metadata, without reading the exchange responses that the part holds.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::Xxh3;

use crate::Failure;
use crate::manifest::{AggManifest, PartEntry};

fn digest<'a>(texts: impl IntoIterator<Item = &'a String>) -> String {
    let mut hasher = Xxh3::new();
    for text in texts {
        hasher.update(&(text.len() as u64).to_le_bytes());
        hasher.update(text.as_bytes());
    }
    format!("{:032x}", hasher.digest128())
}

pub(super) fn of_part(entry: &PartEntry) -> String {
    format!("{} {}", entry.part, entry.checksum)
}

pub(super) fn of_sealed(manifest: &AggManifest) -> Vec<String> {
    manifest.parts.iter().map(of_part).collect()
}

/// Returns the label of the part that holds the *tail*: the complete slices that are too few to fill a permanent part.
/// A complete slice never changes, so its hash is enough to identify its rows.
pub(super) fn of_tail<'a>(hashes: impl IntoIterator<Item = &'a String>) -> String {
    format!("head {}", digest(hashes))
}

pub(super) fn of_partial(hash: &String, fingerprint: &String) -> String {
    format!("partial {}", digest([hash, fingerprint]))
}

pub(super) fn of_failures(failed: &BTreeMap<String, Failure>) -> Option<String> {
    let texts =
        failed.iter().flat_map(|(hash, failure)| [hash, &failure.error, &failure.failed_at, &failure.fingerprint]);
    (!failed.is_empty()).then(|| format!("failures {}", digest(texts)))
}
