//! Every version that was ever committed.

use std::collections::{BTreeMap, BTreeSet};

use backsight_key::{KeyKind, record};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::text;

/// Identifies an artifact or an edge. The derived `Ord` matches the order in which the store sorts keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Artifact(String),
    Edge { from: String, tag: u64, to: String, role: String },
}

/// A version or a tombstone, as a row of the record stream.
#[derive(Clone, Debug)]
pub struct Record {
    pub logseq: u64,
    pub key: Key,
    pub cells: Value,
}

#[derive(Default)]
pub struct History {
    pub newest: u64,
    /// Every version, sorted by logseq and then by key.
    pub records: Vec<Record>,
    /// Maps each type name to its tag (its numeric id), and to the logseq of the commit that assigned the tag.
    names: BTreeMap<String, (u64, u64)>,
    /// The logseq of the commit that created the model's only index.
    pub indexed: Option<u64>,
}

impl History {
    /// Commits the rows of a load file.
    pub fn commit(&mut self, rows: &[Value], cascade: bool) {
        self.newest += 1;
        for name in rows.iter().filter_map(|row| row["type"].as_str()).collect::<BTreeSet<_>>() {
            let next = 1_000_000 + self.names.len() as u64;
            self.names.entry(name.to_owned()).or_insert((next, self.newest));
        }
        let mut written = BTreeMap::new();
        for row in rows {
            let tag = self.tag(&row["type"], self.newest).unwrap();
            let cell = |name| text(&row[name]).to_owned();
            let key = match row.get("id") {
                Some(_) => Key::Artifact(cell("id")),
                None => Key::Edge { from: cell("from"), tag, to: cell("to"), role: cell("role") },
            };
            written.insert(key, (row["op"] != "delete").then(|| (tag, row["attrs"].clone())));
        }
        let is_deleted = |node: &String| written.get(&Key::Artifact(node.clone())) == Some(&None);
        let cascaded: Vec<_> = self
            .visible(self.newest - 1)
            .filter(|edge| {
                cascade && matches!(&edge.key, Key::Edge { from, to, .. } if is_deleted(from) || is_deleted(to))
            })
            .map(|edge| edge.key.clone())
            .collect();
        for key in cascaded {
            written.entry(key).or_insert(None);
        }
        for (key, version) in written {
            let cells = self.cells(&key, version);
            self.records.push(Record { logseq: self.newest, key, cells });
        }
    }

    /// Resolves a type, given as a number or a name, to its numeric id (its tag) at snapshot `at`.
    pub fn tag(&self, given: &Value, at: u64) -> Option<u64> {
        given.as_u64().or_else(|| self.names.get(text(given)).filter(|(_, since)| *since <= at).map(|(tag, _)| *tag))
    }

    pub fn is_visible(&self, record: &Record, at: u64) -> bool {
        let newest = self.records.iter().rfind(|other| other.logseq <= at && other.key == record.key);
        newest.is_some_and(|newest| newest.logseq == record.logseq && newest.cells["tombstone"] == false)
    }

    pub fn visible(&self, at: u64) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(move |record| self.is_visible(record, at))
    }

    fn cells(&self, key: &Key, version: Option<(u64, Value)>) -> Value {
        let (tag, attrs) = version.unzip();
        let mut cells = json!({
            "logseq": self.newest, "tombstone": tag.is_none(), "attrs": attrs, "artifact_id": null, "type_tag": null,
            "tgk_edge_id": null, "from_node": null, "edge_type": null, "to_node": null, "role": null, "depth": null,
        });
        let name = |tag| self.names.iter().find(|(_, (named, _))| Some(*named) == tag).map(|(name, _)| name);
        let own = match key {
            Key::Artifact(id) => {
                json!({"kind": "artifact", "artifact_id": id, "type_tag": tag, "type_name": name(tag), "node_id": id})
            }
            Key::Edge { from, tag, to, role } => {
                let [near, far, role_bytes] = [from, to, role].map(String::as_bytes);
                let mut bytes = Vec::new();
                record::write_edge(&mut bytes, KeyKind::Edge, near, *tag as u32, far, role_bytes);
                json!({
                    "kind": "edge", "tgk_edge_id": hex::encode(&Sha256::digest(bytes)[..16]), "from_node": from,
                    "edge_type": tag, "to_node": to, "role": role, "type_name": name(Some(*tag)), "node_id": to,
                })
            }
        };
        cells.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
        cells
    }
}
