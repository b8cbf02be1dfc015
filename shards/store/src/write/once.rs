//! Idempotent writes: a write with an idempotency key is committed only once, however often it is sent.
//!
//! Such a write stores a row under that key, in the same slot as its commits. Each attempt first looks for the row in
//! the manifest that it is rebased on, and is refused if the row is there. So at most one attempt commits, even if the
//! attempts go to different nodes or one of them is long delayed.

use backsight_key::record;
use prost::Message;

use super::RebaseContext;
use crate::format::{Outcome, Write};
use crate::log::Manifest;
use crate::rows::Row;
use crate::segment::{Caching, Fetch, RunWriter};
use crate::versions::{ALL_TIME, Versions};
use crate::{Committer, Family, Keyspace, Logseq, Result, StoreError};

/// An idempotency key: a name that a client generates for one write, and sends with every attempt at that write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WriteKey(String);

/// What a write did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Landed {
    /// The logseq of the write's last commit.
    pub logseq: Logseq,
    /// How many commits it made.
    pub commits: u64,
    /// How many records the write was given, plus how many rows it added to tables.
    pub rows: u64,
    /// How many parts the write added to tables.
    pub parts: u64,
}

impl WriteKey {
    /// Checks a key's length. A short key could too easily collide with another write's.
    pub fn new(key: &str) -> Result<Self> {
        match key.len() {
            16..=128 => Ok(Self(key.to_owned())),
            bytes => Err(StoreError::Refused(format!("an idempotency key has 16 to 128 bytes, not {bytes}"))),
        }
    }

    fn place(&self, manifest: &Manifest) -> (Keyspace, Vec<u8>) {
        let mut key = Vec::new();
        record::write_artifact(&mut key, self.0.as_bytes());
        (Family::Writes.in_shard(manifest.shards.route(self.0.as_bytes())), key)
    }

    fn find(&self, manifest: &Manifest, fetch: &Fetch) -> Result<Option<Landed>> {
        let (keyspace, key) = self.place(manifest);
        let mut rows = Versions::new(manifest.runs(keyspace), fetch, ALL_TIME, false);
        let Some(row) = rows.live(&key)? else { return Ok(None) };
        let Outcome { commits, rows, parts } =
            Outcome::decode(row.annex).map_err(|error| StoreError::damaged("the outcome of a write", error))?;
        Ok(Some(Landed { logseq: Logseq(row.logseq), commits, rows, parts }))
    }

    /// Fails with [`StoreError::Repeated`] if a write with this key has been committed.
    pub(super) fn check(&self, context: &RebaseContext<'_>) -> Result<()> {
        match self.find(context.manifest, &context.seek)? {
            Some(landed) => Err(StoreError::Repeated(landed.logseq)),
            None => Ok(()),
        }
    }

    /// Adds to `write` the row that stores its outcome under this key. `records` is how many records the caller
    /// supplied.
    pub(super) fn record_outcome(&self, context: &RebaseContext<'_>, write: &mut Write, records: u64) -> Result<()> {
        let parts = write.tables.iter().flat_map(|table| &table.added);
        let commits = write.summary.commits.len() as u64;
        let outcome = Outcome {
            commits,
            rows: records + parts.clone().map(|part| part.rows).sum::<u64>(),
            parts: parts.count() as u64,
        };
        let (keyspace, key) = self.place(context.manifest);
        let last = write.summary.first_logseq + commits - 1;
        let mut run = RunWriter::new(context.files, keyspace, last..=last, usize::MAX);
        run.push(Row { key: &key, logseq: last, annex: &outcome.encode_to_vec(), ..Row::default() })?;
        write.runs.extend(run.finish()?.map(|run| run.to_format()));
        Ok(())
    }
}

impl Committer {
    /// Returns the outcome of the committed write that had this committer's idempotency key. Returns `None` if there is
    /// no key, or no such write has been committed.
    pub async fn landed(&self) -> Result<Option<Landed>> {
        let Some(key) = self.key.clone() else { return Ok(None) };
        let manifest = self.log.latest().await?;
        let landed =
            self.backend.blocking(move |backend| key.find(&manifest, &backend.segments.fetch(Caching::Keep))).await?;
        if landed.is_some() {
            self.make_durable().await?;
        }
        Ok(landed)
    }
}
