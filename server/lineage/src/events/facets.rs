//! The attributes of a job or a dataset.
//!
//! A *facet* is OpenLineage's word for a named JSON object that describes a job or a dataset. Each facet becomes one
//! attribute, and the latest event that mentions a facet decides its value.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use backsight_intake::canonical_json;
use backsight_store::limits::MAX_ATTRS_BYTES;
use backsight_store::{Result, StoreError};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

use super::{Entity, Phase};

/// The attributes that are not facets. A facet with such a name is stored as `facet:<name>`.
const RESERVED_NAMES: [&str; 3] = ["name", "namespace", "run"];

/// Orders the updates of one facet (a named JSON object in an event), so that the latest wins. It compares the time at
/// which the update takes effect (see `RunHistory::record`), then the event's own time, then the event's type.
pub(super) type UpdateTime = (i64, i64, Phase);

/// For each facet, when it was last set or deleted, and a hash of its JSON to break ties.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamps(BTreeMap<String, (UpdateTime, u64)>);

/// The JSON text of each attribute, by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Attrs(BTreeMap<String, String>);

impl Attrs {
    pub(super) fn parse(json: &str) -> serde_json::Result<Self> {
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(if json.is_empty() { "{}" } else { json })?;
        Ok(Self(members.into_iter().map(|(name, value)| (name, value.get().to_owned())).collect()))
    }

    /// Sets or deletes an attribute for each facet (named JSON object) of `entity`, as of the time `when`. `stamps`
    /// tracks each facet's latest update, and a facet is skipped if its entry there is at least as new.
    pub(super) fn merge(&mut self, stamps: &mut Stamps, entity: &Entity, when: UpdateTime) {
        for (name, text) in [("namespace", &entity.namespace), ("name", &entity.name)] {
            self.0.entry(name.to_owned()).or_insert_with(|| Value::from(text.as_str()).to_string());
        }
        for (name, json) in &entity.facets {
            let name = if RESERVED_NAMES.contains(&name.as_str()) { format!("facet:{name}") } else { name.clone() };
            let stamp = (when, json.as_ref().map_or(0, |json| xxh3_64(json.as_bytes())));
            if stamps.0.get(&name).is_none_or(|known| *known < stamp) {
                match json {
                    Some(json) => self.0.insert(name.clone(), json.clone()),
                    None => self.0.remove(&name),
                };
                stamps.0.insert(name, stamp);
            }
        }
    }

    pub(super) fn set_run(&mut self, json: Option<String>) {
        self.0.extend(json.map(|json| ("run".to_owned(), json)));
    }

    /// The attributes as canonical JSON.
    ///
    /// If the JSON is too long, the largest attributes are replaced by a note of their size. Refusing the event would
    /// be worse: the producer cannot shorten the event, and the event's edges matter more than its facets.
    pub(super) fn into_json(self, id: &str) -> Result<String> {
        let mut members = self.0.into_iter().map(|(name, json)| (Value::from(name).to_string(), json)).collect_vec();
        let mut bytes = 1 + members.iter().map(|(name, json)| name.len() + json.len() + 2).sum::<usize>();
        for (_, json) in members.iter_mut().sorted_by_key(|(_, json)| Reverse(json.len())) {
            let note = format!(r#"{{"_omitted_bytes":{}}}"#, json.len());
            if bytes <= MAX_ATTRS_BYTES || json.len() <= note.len() {
                break;
            }
            bytes -= json.len() - note.len();
            *json = note;
        }
        let refused = |problem| StoreError::Refused(format!("the `facets` of `{id}` cannot be stored: {problem}"));
        if bytes > MAX_ATTRS_BYTES {
            return Err(refused("even their names take more than 1 MiB".to_owned()));
        }
        let members = members.iter().format_with(",", |(name, json), write| write(&format_args!("{name}:{json}")));
        canonical_json(&format!("{{{members}}}")).map_err(|error| refused(error.to_string()))
    }
}
