//! The store as it was after one commit.

use std::sync::Arc;
use std::time::Duration;

use backsight_key::record;
use futures::{Stream, TryStreamExt};

use crate::backend::Backend;
use crate::contents::parse_ref;
use crate::environment::{describe_micros, micros};
use crate::format::ContentRef;
use crate::log::{Manifest, history};
use crate::segment::Fetch;
use crate::versions::{ALL_TIME, Versions};
use crate::{Commit, Family, Features, Index, LogPosition, Logseq, Result, ShardCount, Store, StoreError, TypeTag};

/// The store as it was after one commit. A snapshot stays readable for at least
/// [`READER_GRACE`](crate::limits::READER_GRACE), whatever is committed or compacted in that time.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(crate) store: Store,
    pub(crate) manifest: Arc<Manifest>,
    logseq: Logseq,
}

/// A version of an artifact, with the content reference that queries do not see.
pub(crate) struct ArtifactVersion {
    pub logseq: Logseq,
    pub until: u64,
    pub content: ContentRef,
}

impl ArtifactVersion {
    /// Finds the version of artifact `id` that is visible at snapshot `at`. This call blocks.
    pub(crate) fn find(manifest: &Manifest, fetch: &Fetch, id: &str, at: Logseq) -> Result<Option<Self>> {
        let mut key = Vec::new();
        record::write_artifact(&mut key, id.as_bytes());
        let runs = manifest.runs(Family::Artifacts.in_shard(manifest.shards.route(id.as_bytes())));
        let mut versions = Versions::new(runs, fetch, ALL_TIME, false);
        versions.seek_probe(&key)?;
        while let Some(version) = versions.next()? {
            if version.is_visible_at(at.0) {
                let logseq = Logseq(version.row.logseq);
                let content = parse_ref(version.row.annex)?;
                return Ok(Some(Self { logseq, until: version.until, content }));
            }
        }
        Ok(None)
    }
}

impl Snapshot {
    /// `manifest` must reach at least as far as `logseq`.
    pub(crate) fn new(store: &Store, logseq: Logseq, manifest: Arc<Manifest>) -> Self {
        Self { store: store.clone(), manifest, logseq }
    }

    pub(crate) fn backend(&self) -> &Arc<Backend> {
        &self.store.components.backend
    }

    /// The logseq of its last commit.
    pub fn logseq(&self) -> Logseq {
        self.logseq
    }

    /// The store that the snapshot belongs to.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// An earlier snapshot, or this one.
    pub fn at(&self, logseq: Logseq) -> Result<Self> {
        match logseq <= self.logseq {
            true => Ok(Self { logseq, ..self.clone() }),
            false => Err(StoreError::NotFound(format!("snapshot {logseq} is past the query's own, {}", self.logseq))),
        }
    }

    /// The newest snapshot, no later than this one, that was committed at or before a time. The time is in microseconds
    /// since 1970 UTC.
    pub async fn at_time(&self, micros: i64) -> Result<Self> {
        self.at(history::at_time(&self.backend().objects, &self.manifest, micros).await?.min(self.logseq))
    }

    /// The time of its last commit, in microseconds since 1970 UTC. For snapshot 0, the time is 0.
    pub async fn commit_time(&self) -> Result<i64> {
        let recent = self.manifest.recent.iter().rfind(|summary| summary.first_logseq <= self.logseq.0);
        if let Some(summary) = recent {
            return Ok(summary.first_time + (self.logseq.0 - summary.first_logseq).cast_signed());
        }
        Ok(self.commits(self.logseq).try_concat().await?.last().map_or(0, |commit| commit.time_micros))
    }

    /// The snapshot's commits from `first` on, in batches and oldest first.
    pub fn commits(&self, first: Logseq) -> impl Stream<Item = Result<Vec<Commit>>> + use<> {
        let objects = Arc::clone(&self.backend().objects);
        let after = Logseq(first.0.saturating_sub(1));
        history::between(objects, Arc::clone(&self.manifest), after, self.logseq)
    }

    /// Each type name, with its tag and the commit that registered it, in order of tag.
    pub fn type_names(&self) -> impl Iterator<Item = (&str, TypeTag, Logseq)> {
        self.manifest.catalog.names().filter(|(.., logseq)| *logseq <= self.logseq)
    }

    /// An upper bound on the number of versions and tombstones in a family, for query planning.
    pub fn estimated_rows(&self, family: Family) -> u64 {
        self.shards().iter().flat_map(|shard| self.manifest.runs(family.in_shard(shard))).map(|run| run.rows()).sum()
    }

    /// How many shards the store has.
    pub fn shards(&self) -> ShardCount {
        self.manifest.shards
    }

    /// The id of the store.
    pub fn store_id(&self) -> &str {
        &self.manifest.store_id
    }

    /// A position in the log at or after the snapshot. Any store whose log contains that position has this same
    /// snapshot.
    pub fn position(&self) -> LogPosition {
        self.manifest.position()
    }

    /// The features that are on in the store.
    pub fn features(&self) -> &Features {
        &self.manifest.features
    }

    /// A warning for a user who selects a snapshot by time, if the newest commit is dated in the future.
    ///
    /// Commit times always increase, so one commit from a clock that was far ahead pushes all later commits ahead too.
    pub fn clock_warning(&self) -> Option<String> {
        let ahead = self.manifest.time.saturating_sub(self.store.now());
        (ahead > micros(Duration::from_secs(60))).then(|| {
            format!(
                "the newest commit is dated {} ahead of the clock, so a time may not find recent commits; give a logseq",
                describe_micros(ahead)
            )
        })
    }

    /// Returns the tag (the stored number) of a type name. Returns `None` unless the name was registered at or before
    /// both commit `at` and this snapshot.
    pub fn tag_of(&self, name: &str, at: Logseq) -> Option<TypeTag> {
        self.manifest.catalog.tag_of(name, at.min(self.logseq))
    }

    /// The name of a type tag, if it has one. The tag must be one that is in use in this snapshot.
    pub fn name_of(&self, tag: TypeTag) -> Option<&str> {
        self.manifest.catalog.name_of(tag)
    }

    /// The index that had this name at snapshot `at`, or at this snapshot if `at` is later.
    pub fn index(&self, name: &str, at: Logseq) -> Result<Arc<Index>> {
        self.manifest.catalog.index(name, at.min(self.logseq)).cloned()
    }

    /// Its indexes, oldest first.
    pub fn indexes(&self) -> impl Iterator<Item = &Arc<Index>> {
        self.manifest.catalog.indexes_at(self.logseq)
    }
}
