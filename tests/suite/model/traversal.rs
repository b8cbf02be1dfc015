//! The model of `TGKTraversal`. It computes each node's distance by relaxing edges until no distance changes, and then
//! emits the records that are within the depth limit.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::history::{History, Key, Record};
use super::run::meets;
use super::{items, text};

pub fn traverse(history: &History, operator: &Value, constraints: &Value, fed: &[Record], at: u64) -> Vec<Record> {
    let limit = operator["traversal_depth"].as_u64().unwrap_or(u64::MAX);
    let direction = operator["direction"].as_str().unwrap_or("from");
    let is_input = |record: &Record| fed.iter().any(|input| (input.logseq, &input.key) == (record.logseq, &record.key));
    let visible: Vec<_> = history.visible(at).collect();
    let walkable = |edge| crossings(edge, direction).into_iter().filter(move |_| meets(history, constraints, edge, at));

    let mut distances: BTreeMap<_, u64> = items(&operator["start"]).iter().map(|node| (text(node), 0)).collect();
    for input in visible.iter().filter(|record| is_input(record)) {
        if let Key::Artifact(id) = &input.key {
            distances.insert(id, 0);
        }
        for (_, far) in crossings(input, direction) {
            distances.entry(far).or_insert(1);
        }
    }
    let steps: Vec<_> = visible.iter().flat_map(|edge| walkable(edge)).collect();
    while let Some((far, distance)) = steps.iter().find_map(|(near, far)| {
        let distance = distances.get(near)? + 1;
        distances.get(far).is_none_or(|known| distance < *known).then_some((far, distance))
    }) {
        distances.insert(far, distance);
    }

    let emitted = visible.iter().filter_map(|record| {
        let (depth, node) = match (&record.key, operator["emit"] == "artifacts") {
            (Key::Artifact(id), true) => (*distances.get(id.as_str())?, id.as_str()),
            (Key::Edge { .. }, false) if is_input(record) => (1, crossings(record, direction)[0].1),
            (Key::Edge { .. }, false) => walkable(record)
                .filter_map(|(near, far)| Some((distances.get(near)? + 1, far)))
                .min_by_key(|(depth, _)| *depth)?,
            _ => return None,
        };
        let mut record = (*record).clone();
        (record.cells["depth"], record.cells["node_id"]) = (json!(depth), json!(node));
        (1..=limit).contains(&depth).then_some(record)
    });
    emitted.collect()
}

/// Returns a (start, end) pair for each direction in which a traversal may follow this edge. The forward direction is
/// listed first, so it is the one reported when both reach the edge at the same depth.
fn crossings<'a>(record: &'a Record, direction: &str) -> Vec<(&'a str, &'a str)> {
    let Key::Edge { from, to, .. } = &record.key else { return Vec::new() };
    match direction {
        "from" => vec![(from, to)],
        "to" => vec![(to, from)],
        _ => vec![(from, to), (to, from)],
    }
}
