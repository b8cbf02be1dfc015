//! The commits that create and drop an index.

use itertools::Itertools;

use super::component::Component;
use super::{Index, check_unique, entries};
use crate::format::{CatalogEntries, Counts, IndexEntry, Summary, Write};
use crate::limits::check_name;
use crate::log::Tagger;
use crate::segment::Run;
use crate::versions::Steps;
use crate::write::{self, PendingWrite, RebaseContext};
use crate::{Committer, Family, Logseq, Result, ShardId, StoreError, TypeRef, Uncommitted, in_parallel};

impl Committer {
    /// Creates an index over the artifacts of a type, and fills it, in one commit. `on` lists its components.
    #[tracing::instrument(skip(self))]
    pub async fn create_index(&self, name: &str, of_type: &str, on: &str, unique: bool) -> Result<Logseq> {
        check_name("an index name", name)?;
        TypeRef::parse(of_type)?;
        let components = Component::parse_list(on)?.iter().join(",");
        let entry = IndexEntry { name: name.to_owned(), components, unique, ..IndexEntry::default() };
        let pending = CreateIndex { entry, of_type: of_type.to_owned(), filled_to: Logseq(0), runs: Vec::new() };
        write::commit(&Uncommitted::of(self), pending).await
    }

    /// Drops an index in one commit. Earlier snapshots keep it.
    #[tracing::instrument(skip(self))]
    pub async fn drop_index(&self, name: &str) -> Result<Logseq> {
        write::commit(&Uncommitted::of(self), DropIndex { name: name.to_owned() }).await
    }
}

/// The write that creates and fills an index.
///
/// Each index entry has the logseq of its artifact's version, not of the commit that creates the index. So if other
/// commits land first, the runs already built stay valid, and a rebase only adds a run for those commits.
struct CreateIndex {
    entry: IndexEntry,
    of_type: String,
    filled_to: Logseq,
    runs: Vec<Run>,
}

impl PendingWrite for CreateIndex {
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        let manifest = context.manifest;
        if manifest.catalog.index(&self.entry.name, manifest.logseq).is_ok() {
            return Err(StoreError::Exists(format!("there is already an index `{}`", self.entry.name)));
        }
        let mut tagger = Tagger::new(&manifest.catalog);
        let tag = match TypeRef::parse(&self.of_type)? {
            TypeRef::Name(name) => tagger.name(name, manifest.logseq.next()),
            TypeRef::Tag(tag) => {
                tagger.reserve(tag);
                tag
            }
        };
        let id = manifest.catalog.next_index_id().0;
        if (id, tag.0) != (self.entry.id, self.entry.type_tag) {
            (self.entry.id, self.entry.type_tag, self.filled_to, self.runs) = (id, tag.0, Logseq(0), Vec::new());
        }
        self.entry.created = manifest.logseq.next().0;
        let index = Index::from_format(&self.entry)?;

        let fill = |shard: &ShardId| {
            let artifacts = manifest.runs(Family::Artifacts.in_shard(*shard));
            let unseen = &artifacts[artifacts.partition_point(|run| run.last <= self.filled_to.0)..];
            entries(context, &index, unseen, self.filled_to.next().0..=manifest.logseq.0, Steps::Net)
        };
        let mut runs = self.runs.clone();
        if self.filled_to < manifest.logseq {
            let added =
                in_parallel(true, &manifest.shards.iter().collect_vec(), fill)?.into_iter().flatten().collect_vec();
            check_unique(context, &index, &runs, &added, Steps::Net)?;
            runs.extend(added);
        }
        let catalog = CatalogEntries { indexes: vec![self.entry.clone()], ..tagger.finish() };
        let write = one_commit(context, format!("create index {}", index.name), catalog, &runs);
        if context.settled {
            (self.filled_to, self.runs) = (manifest.logseq, runs);
        }
        Ok(write)
    }
}

struct DropIndex {
    name: String,
}

impl PendingWrite for DropIndex {
    fn rebase(&mut self, context: &RebaseContext<'_>) -> Result<Write> {
        let logseq = context.manifest.logseq;
        let entry = IndexEntry {
            dropped: Some(logseq.next().0),
            ..context.manifest.catalog.index(&self.name, logseq)?.to_format()
        };
        let catalog = CatalogEntries { indexes: vec![entry], ..CatalogEntries::default() };
        Ok(one_commit(context, format!("drop index {}", self.name), catalog, &[]))
    }
}

fn one_commit(context: &RebaseContext<'_>, message: String, catalog: CatalogEntries, runs: &[Run]) -> Write {
    let first_logseq = context.manifest.logseq.next().0;
    let summary = Summary { first_logseq, first_time: 0, message, commits: vec![Counts::default()] };
    Write { summary, catalog, runs: runs.iter().map(Run::to_format).collect(), ..Write::default() }
}
