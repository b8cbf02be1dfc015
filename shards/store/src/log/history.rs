//! The list of commits: recent ones from the manifest, older ones from history pages.
//!
//! A *history page* is a file of commit summaries that upkeep has moved out of the manifest, to keep the manifest
//! small.

use std::sync::Arc;

use futures::{Stream, StreamExt, stream};

use super::Manifest;
use crate::format::{HistoryPage, PageRef, Summary};
use crate::objects::{self, HISTORY, Objects, envelope};
use crate::{Logseq, Result, Uncommitted};

/// One commit, and what it wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    /// Its number.
    pub logseq: Logseq,
    /// Microseconds since 1970 UTC. Always later than the previous commit's time.
    pub time_micros: i64,
    /// The commit message.
    pub message: Arc<str>,
    /// How many artifact versions the commit wrote.
    pub artifacts: u64,
    /// How many edge versions the commit wrote.
    pub edges: u64,
    /// How many tombstones the commit wrote, for artifacts and edges together.
    pub tombstones: u64,
}

fn commits_of(summary: &Summary) -> impl Iterator<Item = Commit> {
    let message = Arc::<str>::from(summary.message.as_str());
    (0..).zip(&summary.commits).map(move |(offset, counts)| Commit {
        logseq: Logseq(summary.first_logseq + offset),
        time_micros: summary.first_time + offset as i64,
        message: Arc::clone(&message),
        artifacts: counts.artifacts,
        edges: counts.edges,
        tombstones: counts.tombstones,
    })
}

/// Returns the commits listed in `page`, a file of old commit summaries. If `page` is `None`, returns the recent
/// commits, whose summaries are still in the manifest.
pub(crate) async fn page(objects: &Objects, manifest: &Manifest, page: Option<&PageRef>) -> Result<Vec<Commit>> {
    let Some(page) = page else { return Ok(manifest.recent.iter().flat_map(|summary| commits_of(summary)).collect()) };
    let page: HistoryPage = objects.get_sealed(&objects::path(HISTORY, &page.name)).await?;
    Ok(page.summaries.iter().flat_map(commits_of).collect())
}

/// The commits after `after` and up to `last`, oldest first, a page at a time.
pub(crate) fn between(
    objects: Arc<Objects>,
    manifest: Arc<Manifest>,
    after: Logseq,
    last: Logseq,
) -> impl Stream<Item = Result<Vec<Commit>>> {
    let first = manifest.pages.partition_point(|page| page.last_logseq <= after.0);
    stream::iter(first..=manifest.pages.partition_point(|page| page.last_logseq < last.0)).then(move |at| {
        let objects = Arc::clone(&objects);
        let manifest = Arc::clone(&manifest);
        async move {
            let mut commits = page(&objects, &manifest, manifest.pages.get(at)).await?;
            commits.retain(|commit| after < commit.logseq && commit.logseq <= last);
            Ok(commits)
        }
    })
}

/// The last commit at or before a time, or 0.
pub(crate) async fn at_time(objects: &Objects, manifest: &Manifest, micros: i64) -> Result<Logseq> {
    let is_recent = manifest.recent.first().is_some_and(|summary| summary.first_time <= micros);
    let older = manifest.pages.iter().rfind(|page| !is_recent && page.first_time <= micros);
    let commits = page(objects, manifest, older).await?;
    Ok(commits.iter().rfind(|commit| commit.time_micros <= micros).map_or(Logseq(0), |commit| commit.logseq))
}

/// Writes the manifest's recent commit summaries to a file, called a history page. Readers use the page only once an
/// upkeep entry in the log refers to it.
pub(crate) async fn write_page(files: &Uncommitted, manifest: &Manifest) -> Result<Option<PageRef>> {
    let Some(first) = manifest.recent.first() else { return Ok(None) };
    let summaries = manifest.recent.iter().map(|summary| Summary::clone(summary)).collect();
    let name = files.backend().objects.new_name();
    files.put(objects::path(HISTORY, &name), |path| vec![envelope::seal(path, &HistoryPage { summaries })]).await??;
    let first_logseq = first.first_logseq;
    let first_time = first.first_time;
    Ok(Some(PageRef { name, first_logseq, last_logseq: manifest.logseq.0, first_time }))
}
