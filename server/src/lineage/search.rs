//! Finds nodes by a part of their id, in any letter case.

use backsight_lineage::picture::Side;
use serde::Serialize;
use serde_json::{Value, json};

use super::{ARTIFACT_TYPE, LineageReader, ResultRow, ends, project, scan, visible};
use crate::Result;

const MAX_MATCHES: usize = 20;

/// The first few nodes that were found.
#[derive(Default, Serialize)]
pub(crate) struct Matches {
    matches: Vec<Match>,
    /// Whether more nodes matched than are listed.
    more: bool,
}

#[derive(Serialize)]
struct Match {
    id: String,
    #[serde(rename = "type")]
    type_name: Option<String>,
}

impl Matches {
    fn add(&mut self, id: &str, type_name: Option<&str>) {
        if self.matches.iter().all(|known| known.id != id) {
            self.more = self.matches.len() == MAX_MATCHES;
            if !self.more {
                self.matches.push(Match { id: id.to_owned(), type_name: type_name.map(str::to_owned) });
            }
        }
    }
}

impl LineageReader {
    /// Finds artifacts first, and then nodes that appear only in edges. The shortest ids come first. If `text` is
    /// empty, the newest artifacts come first.
    pub(crate) async fn search(&self, text: &str) -> Result<Matches> {
        let mut found = Matches::default();
        let newest = json!([{"column": "logseq", "descending": true}]);
        let plan = [
            scan("artifacts", json!({"where": contains_text("artifact_id", text)})),
            visible(),
            first(if text.is_empty() { newest } else { shortest("artifact_id") }),
            project(&["artifact_id", ARTIFACT_TYPE]),
        ];
        self.for_each_row(self.at, plan, |row| found.add(row.text(0), Some(row.text(1)))).await?;
        for column in ["from_node", "to_node"] {
            self.add_ends(column, json!({"where": contains_text(column, text)}), &mut found).await?;
        }
        Ok(found)
    }

    /// Searches the upstream or downstream neighbours (`side`) of the node `id` for ids that contain `text`.
    pub(crate) async fn search_neighbours(&self, id: &str, side: Side, text: &str) -> Result<Matches> {
        let mut found = Matches::default();
        let (near, far) = ends(side);
        self.add_ends(far, json!({near: [id], "where": contains_text(far, text)}), &mut found).await?;
        Ok(found)
    }

    async fn add_ends(&self, column: &str, constraints: Value, found: &mut Matches) -> Result<()> {
        if !found.more {
            let distinct =
                json!({"op_type": "Aggregation", "group_by": [column], "aggregates": [{"function": "count"}]});
            let plan = [scan("edges", constraints), visible(), distinct, first(shortest(column))];
            self.for_each_row(self.at, plan, |row: ResultRow<'_>| found.add(row.text(0), None)).await?;
        }
        Ok(())
    }
}

/// The SQL condition that `column` contains `text`. The text is written in hex, so that none of it can be read as SQL.
fn contains_text(column: &str, text: &str) -> String {
    format!("strpos(lower({column}), lower(CAST(X'{}' AS VARCHAR))) > 0", hex::encode(text))
}

fn shortest(column: &str) -> Value {
    json!([{"column": format!("length({column})")}, {"column": column}])
}

fn first(order: Value) -> Value {
    json!({"op_type": "LimitOffset", "limit": MAX_MATCHES + 1, "order_by": order})
}
