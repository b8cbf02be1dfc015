//! Builds a picture of the lineage around a node by a breadth-first walk, with one query for each round of the walk.

use std::collections::BTreeMap;

use backsight_lineage::picture::{Change, Hop, Picture, Reach, Round, Walk};
use serde_json::json;

use super::{ARTIFACT_TYPE, DIGEST, EDGE_TYPE, LineageReader, ResultRow, ends, project, scan, visible};
use crate::Result;

/// What to draw.
pub(crate) struct PictureRequest<'a> {
    pub id: &'a str,
    pub reach: Reach,
    pub depth: Option<u64>,
    /// The types of edge to follow. If empty, all edges are followed.
    pub edge_types: &'a [String],
}

/// A SQL expression that encodes an edge version's logseq and whether it is a deletion (a tombstone) in one number. So
/// its `max` over an edge's versions comes from the newest version: odd means that the edge exists, and even means that
/// it was deleted.
const LIVENESS: &str = "2 * logseq + CASE WHEN tombstone THEN 0 ELSE 1 END";

impl LineageReader {
    /// The picture, and any warnings about the edge types.
    pub(crate) async fn picture(&self, request: &PictureRequest<'_>) -> Result<(Picture, Vec<String>)> {
        let mut walk = Walk::new(request.id, request.reach, request.depth);
        let mut warnings = Vec::new();
        while let Some(round) = walk.next_round() {
            warnings = self.hops(&round, request.edge_types, &mut walk).await?;
        }
        let mut picture = walk.finish();
        let ids: Vec<&str> = picture.nodes.iter().map(|node| node.id.as_str()).collect();
        let (before, now) = tokio::try_join!(self.artifacts(&ids, self.since), self.artifacts(&ids, self.at))?;
        for node in &mut picture.nodes {
            let before = before.get(&node.id);
            let now = now.get(&node.id);
            node.type_name = now.or(before).map(|(type_name, _)| type_name.clone());
            node.change = match Change::between(before.is_some(), now.is_some()) {
                Some(Change::Same) if before != now => Change::Changed,
                change => change.unwrap_or_default(),
            };
        }
        Ok((picture, warnings))
    }

    /// Queries the edges that `round` asks for, and passes to `walk` each edge that exists in either snapshot,
    /// `self.since` or `self.at`. `walk` needs the edges sorted, and the aggregation returns them sorted. Returns the
    /// query's warnings.
    async fn hops(&self, round: &Round, edge_types: &[String], walk: &mut Walk) -> Result<Vec<String>> {
        let (near, far) = ends(round.side);
        let before = format!("CASE WHEN logseq <= {} THEN {LIVENESS} END", self.since);
        let group = json!({"op_type": "Aggregation", "group_by": [near, far, EDGE_TYPE, "role"], "aggregates": [
            {"function": "max", "column": before, "as": "was"},
            {"function": "max", "column": LIVENESS, "as": "is_now"},
        ]});
        let push = |row: ResultRow<'_>| {
            if let Some(change) = Change::between(row.number(4) % 2 == 1, row.number(5) % 2 == 1) {
                let [near, far, type_name, role] = [0, 1, 2, 3].map(|column| row.text(column));
                walk.push(Hop { near, far, type_name, role, change });
            }
        };
        self.for_each_row(self.at, [scan("edges", json!({near: round.nodes, "edge_type": edge_types})), group], push)
            .await
    }

    /// Returns the type, and a hash of the attrs, of each artifact in `ids` that exists at the snapshot `at`.
    async fn artifacts(&self, ids: &[&str], at: u64) -> Result<BTreeMap<String, (String, String)>> {
        let mut found = BTreeMap::new();
        let columns = project(&["artifact_id", ARTIFACT_TYPE, DIGEST]);
        let keep =
            |row: ResultRow<'_>| drop(found.insert(row.text(0).into(), (row.text(1).into(), row.text(2).into())));
        self.for_each_row(at, [scan("artifacts", json!({"artifact_id": ids})), visible(), columns], keep).await?;
        Ok(found)
    }
}
