//! Finds the snapshot that a request refers to, and where its page starts.

use backsight_proto::{QueryHeader, QueryRequest, SnapshotRef, snapshot_ref};
use backsight_runtime::{Result, refuse};
use backsight_store::{Logseq, Snapshot, Store};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_64;

use crate::Cursor;

/// The most warnings in a result's header, which must fit in one gRPC message.
const MAX_WARNINGS: usize = 100;

/// The snapshot that a request names, or the newest.
pub async fn resolve(store: &Store, snapshot: Option<SnapshotRef>) -> Result<Snapshot> {
    Ok(match snapshot.and_then(|snapshot| snapshot.value) {
        None => store.latest().await?,
        Some(snapshot_ref::Value::Logseq(logseq)) => store.snapshot(Logseq(logseq)).await?,
        Some(snapshot_ref::Value::TimeMicros(micros)) => store.snapshot_at_time(micros).await?,
    })
}

/// Finds a request's snapshot and the start of its page. Both come from the request's cursor if it has one. Otherwise
/// the page is the first, at the snapshot `asked`. `query` is the query's hash.
pub async fn resume(
    store: &Store,
    request: &QueryRequest,
    query: u64,
    asked: Option<SnapshotRef>,
) -> Result<(Snapshot, Cursor)> {
    if request.page_size == Some(0) {
        refuse!("a page has at least one row");
    }
    let store_hash = xxh3_64(store.id().as_bytes());
    let Some(token) = &request.cursor else {
        let snapshot = resolve(store, asked).await?;
        let committed_at = if request.page_size.is_some() { Some(snapshot.commit_time().await?) } else { None };
        let cursor =
            Cursor { store: store_hash, query, snapshot: snapshot.logseq().0, committed_at, ..Cursor::default() };
        return Ok((snapshot, cursor));
    };
    let cursor = Cursor::parse(token, store_hash, query)?;
    match request.snapshot.and_then(|given| given.value) {
        Some(snapshot_ref::Value::Logseq(given)) if given != cursor.snapshot => {
            refuse!("the cursor is from snapshot {}, not {given}", cursor.snapshot)
        }
        // The request's time may resolve to a later commit than it did for the first page, if that time was then still
        // in the future. It can never resolve to an earlier commit, so refuse only that case.
        Some(snapshot_ref::Value::TimeMicros(_)) if resolve(store, asked).await?.logseq().0 < cursor.snapshot => {
            refuse!("the cursor is from snapshot {}, which is after that time", cursor.snapshot)
        }
        _ => {}
    }
    let snapshot = store.snapshot(Logseq(cursor.snapshot)).await?;
    if cursor.committed_at.is_some() && cursor.committed_at != Some(snapshot.commit_time().await?) {
        refuse!("the cursor is from another copy of this store, which has another commit {}", cursor.snapshot);
    }
    Ok((snapshot, cursor))
}

/// Whether a snapshot is given by a time.
pub fn is_time(snapshot: Option<SnapshotRef>) -> bool {
    matches!(snapshot.and_then(|snapshot| snapshot.value), Some(snapshot_ref::Value::TimeMicros(_)))
}

/// The header that precedes an answer's rows.
pub fn header(snapshot: &Snapshot, warnings: Vec<String>) -> QueryHeader {
    let warnings = warnings.into_iter().unique().take(MAX_WARNINGS).collect();
    let release = env!("CARGO_PKG_VERSION").to_owned();
    QueryHeader { snapshot: snapshot.logseq().0, warnings, store_id: snapshot.store_id().to_owned(), release }
}
