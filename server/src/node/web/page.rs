//! The JSON calls that the lineage page makes. They are private to the page, and may change with it.

use axum::extract::State;
use backsight_lineage::picture::{Reach, Styling};
use backsight_planner::resolve;
use backsight_store::{Logseq, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::parameters::Parameters;
use super::reply::{Json, Reply};
use crate::Result;
use crate::lineage::{LineageReader, PictureRequest};
use crate::node::Node;

/// The most commit times that are looked up at once.
const LOOK_UPS: usize = 8;

/// Returns the requested snapshot and a reader for it. The reader marks what has changed since the snapshot in the
/// `since` parameter, which defaults to the previous snapshot.
async fn open_reader(node: &Node, parameters: &Parameters) -> Result<(Snapshot, LineageReader)> {
    let snapshot = resolve(&node.store, parameters.snapshot("snapshot")?).await?;
    let at = snapshot.logseq().0;
    let since = match parameters.snapshot("since")? {
        None => at.saturating_sub(1),
        since => resolve(&node.store, since).await?.logseq().0.min(at),
    };
    Ok((snapshot, LineageReader { client: node.client(), at, since }))
}

/// Returns three logseqs: of the requested snapshot, of the earlier snapshot that it is compared with (`since`), and of
/// the newest snapshot. Also returns the time and message of the requested snapshot's last commit.
pub(super) async fn commit(State(node): State<Node>, parameters: Parameters) -> Reply {
    let (snapshot, LineageReader { at, since, .. }) = open_reader(&node, &parameters).await?;
    let commit = snapshot.commits(snapshot.logseq()).try_concat().await?.pop();
    let commit = commit.map(|commit| json!({"time": commit.time_micros / 1000, "message": *commit.message}));
    let newest = node.store.latest().await?.logseq().0;
    Ok(Json(json!({"snapshot": at, "since": since, "newest": newest, "commit": commit})))
}

/// The nodes whose ids contain `text`. With `id` and `direction`, only that node's neighbours are searched.
pub(super) async fn search(State(node): State<Node>, parameters: Parameters) -> Reply {
    let (_, reader) = open_reader(&node, &parameters).await?;
    let text = parameters.text("text").unwrap_or_default();
    Ok(Json(json!(match parameters.reach()? {
        Reach::One(side) => reader.search_neighbours(parameters.id()?, side, text).await?,
        Reach::Lineage | Reach::Connected => reader.search(text).await?,
    })))
}

/// Returns a node's lineage as SVG, together with the data that the SVG shows: nodes, arrows, and counts of the
/// neighbours that are left out.
pub(super) async fn picture(State(node): State<Node>, parameters: Parameters) -> Reply {
    let request = PictureRequest {
        id: parameters.id()?,
        reach: parameters.reach()?,
        depth: parameters.depth()?,
        edge_types: &[],
    };
    let (picture, _) = open_reader(&node, &parameters).await?.1.picture(&request).await?;
    // Laying out a picture costs as much as a query, so it counts towards the limit on running queries. It cannot be
    // cancelled, so its thread holds the permit until it ends.
    let permit = node.admission.admit().await?;
    let draw = move || {
        let _permit = permit;
        Json(json!({"svg": picture.svg(Styling::Linked), "picture": picture}))
    };
    Ok(tokio::task::spawn_blocking(draw).await?)
}

/// Returns an artifact as it was at `since` and as it is at the requested snapshot. Its attrs are sent as text, so that
/// the browser does not round their numbers to floats.
pub(super) async fn node(State(node): State<Node>, parameters: Parameters) -> Reply {
    let id = parameters.id()?;
    let (_, reader) = open_reader(&node, &parameters).await?;
    let (before, now) = tokio::try_join!(reader.artifact(id, reader.since), reader.artifact(id, reader.at))?;
    let [before, now] = [before, now].map(|found| found.map(|(kind, attrs)| json!({"type": kind, "attrs": attrs})));
    Ok(Json(json!({"before": before, "now": now})))
}

/// The commits that changed a node's artifact, and the commits that wrote the node's edges.
pub(super) async fn history(State(node): State<Node>, parameters: Parameters) -> Reply {
    let id = parameters.id()?;
    let (snapshot, reader) = open_reader(&node, &parameters).await?;
    let ((versions, older), edges) = tokio::try_join!(reader.versions(id), reader.edge_commits(id))?;
    let dated = stream::iter(versions).map(|(logseq, change)| {
        let then = snapshot.at(Logseq(logseq));
        async move {
            Result::<_>::Ok(json!({"logseq": logseq, "change": change, "time": then?.commit_time().await? / 1000}))
        }
    });
    let versions: Vec<_> = dated.buffered(LOOK_UPS).try_collect().await?;
    Ok(Json(json!({"versions": versions, "older": older, "edges": edges})))
}
