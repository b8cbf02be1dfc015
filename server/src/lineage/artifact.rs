//! The queries about one node of the graph: its artifact's attributes, and its history.

use std::collections::{BTreeSet, VecDeque};

use backsight_lineage::picture::{Change, Side};
use serde_json::json;

use super::{ARTIFACT_TYPE, DIGEST, LineageReader, ResultRow, ends, project, scan, visible};
use crate::Result;

const MAX_VERSIONS: usize = 50;
const MAX_EDGE_COMMITS: usize = 200;

impl LineageReader {
    /// The type and the attrs of the artifact that is visible at a snapshot.
    pub(crate) async fn artifact(&self, id: &str, at: u64) -> Result<Option<(String, String)>> {
        let plan = [scan("artifacts", json!({"artifact_id": [id]})), visible(), project(&[ARTIFACT_TYPE, "attrs"])];
        let mut found = None;
        self.for_each_row(at, plan, |row| found = Some((row.text(0).to_owned(), row.text(1).to_owned()))).await?;
        Ok(found)
    }

    /// The latest commits that changed an artifact, newest first, and the count of older changes. A version that equals
    /// the previous version is not a change.
    pub(crate) async fn versions(&self, id: &str) -> Result<(Vec<(u64, Change)>, usize)> {
        let mut versions = VecDeque::new();
        let mut count = 0_usize;
        let mut before = None;
        let note = |row: ResultRow<'_>| {
            // A tombstone has no type.
            let now =
                Some([row.text(1), row.text(2)].map(str::to_owned)).filter(|[type_name, _]| !type_name.is_empty());
            if let Some(change) = Change::between(before.is_some(), now.is_some()).filter(|_| before != now) {
                versions.push_front((row.number(0), if change == Change::Same { Change::Changed } else { change }));
                versions.truncate(MAX_VERSIONS);
                count += 1;
            }
            before = now;
        };
        let plan = [scan("artifacts", json!({"artifact_id": [id]})), project(&["logseq", ARTIFACT_TYPE, DIGEST])];
        self.for_each_row(self.at, plan, note).await?;
        Ok((versions.into(), count.saturating_sub(MAX_VERSIONS)))
    }

    /// The most recent commits that wrote an edge to or from a node.
    pub(crate) async fn edge_commits(&self, id: &str) -> Result<BTreeSet<u64>> {
        let mut commits = BTreeSet::new();
        for (near, _) in [Side::Up, Side::Down].map(ends) {
            let newest = json!([{"column": "logseq", "descending": true}]);
            let plan = [
                scan("edges", json!({near: [id]})),
                json!({"op_type": "Aggregation", "group_by": ["logseq"], "aggregates": [{"function": "count"}]}),
                json!({"op_type": "LimitOffset", "limit": MAX_EDGE_COMMITS, "order_by": newest}),
            ];
            self.for_each_row(self.at, plan, |row| commits.extend([row.number(0)])).await?;
        }
        Ok(commits)
    }
}
