//! The calls that the page makes. They are its own, and may change with it.

use axum::extract::State;
use backsight_lineage::picture::{Reach, Styling};
use backsight_planner::resolve;
use backsight_store::{Logseq, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::parameters::Parameters;
use super::reply::{Json, Reply};
use crate::Result;
use crate::node::Node;
use crate::survey::{Subject, Survey};

/// Commits whose times are looked up at once.
const LOOK_UPS: usize = 8;

/// The snapshot that is asked for. Changes are marked from `since`, or else from the snapshot before.
async fn survey(node: &Node, asked: &Parameters) -> Result<(Snapshot, Survey)> {
    let snapshot = resolve(&node.store, asked.snapshot("snapshot")?).await?;
    let at = snapshot.logseq().0;
    let since = match asked.snapshot("since")? {
        None => at.saturating_sub(1),
        since => resolve(&node.store, since).await?.logseq().0.min(at),
    };
    Ok((snapshot, Survey { client: node.client(), at, since }))
}

/// Where a snapshot lies in the log, and what its last commit was.
pub(super) async fn commit(State(node): State<Node>, asked: Parameters) -> Reply {
    let (snapshot, Survey { at, since, .. }) = survey(&node, &asked).await?;
    let commit = snapshot.commits(snapshot.logseq()).try_concat().await?.pop();
    let commit = commit.map(|commit| json!({"time": commit.time_micros / 1000, "message": *commit.message}));
    let newest = node.store.latest().await?.logseq().0;
    Ok(Json(json!({"snapshot": at, "since": since, "newest": newest, "commit": commit})))
}

/// The nodes whose ids hold `text`: all, or with `id` and `direction` only its neighbours.
pub(super) async fn search(State(node): State<Node>, asked: Parameters) -> Reply {
    let ((_, survey), text) = (survey(&node, &asked).await?, asked.text("text").unwrap_or_default());
    Ok(Json(json!(match asked.reach()? {
        Reach::One(side) => survey.search_beside(asked.id()?, side, text).await?,
        Reach::Lineage | Reach::Connected => survey.search(text).await?,
    })))
}

/// A drawing, and what its parts stand for.
pub(super) async fn picture(State(node): State<Node>, asked: Parameters) -> Reply {
    let subject = Subject { id: asked.id()?, reach: asked.reach()?, depth: asked.depth()?, edge_types: &[] };
    let (picture, _) = survey(&node, &asked).await?.1.picture(&subject).await?;
    // A layout is work like a query's, and cannot be stopped, so it holds a turn until it ends.
    let turn = node.admission.turn().await?;
    let draw = move || {
        let _turn = turn;
        Json(json!({"svg": picture.svg(Styling::Linked), "picture": picture}))
    };
    Ok(tokio::task::spawn_blocking(draw).await?)
}

/// An artifact at both snapshots. Its attrs are sent as text, so that no number passes through a float.
pub(super) async fn node(State(node): State<Node>, asked: Parameters) -> Reply {
    let (id, (_, survey)) = (asked.id()?, survey(&node, &asked).await?);
    let (before, now) = tokio::try_join!(survey.artifact(id, survey.since), survey.artifact(id, survey.at))?;
    let [before, now] = [before, now].map(|found| found.map(|(kind, attrs)| json!({"type": kind, "attrs": attrs})));
    Ok(Json(json!({"before": before, "now": now})))
}

/// The commits that changed a node's artifact, and those that wrote its edges.
pub(super) async fn history(State(node): State<Node>, asked: Parameters) -> Reply {
    let (id, (snapshot, survey)) = (asked.id()?, survey(&node, &asked).await?);
    let ((versions, older), edges) = tokio::try_join!(survey.versions(id), survey.edge_commits(id))?;
    let dated = stream::iter(versions).map(|(logseq, change)| {
        let then = snapshot.at(Logseq(logseq));
        async move {
            Result::<_>::Ok(json!({"logseq": logseq, "change": change, "time": then?.commit_time().await? / 1000}))
        }
    });
    let versions: Vec<_> = dated.buffered(LOOK_UPS).try_collect().await?;
    Ok(Json(json!({"versions": versions, "older": older, "edges": edges})))
}
