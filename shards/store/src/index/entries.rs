//! Works out the index entries that follow from changes to artifacts.

use std::ops::RangeInclusive;

use backsight_key::record;

use super::Index;
use crate::merge::SortedRows;
use crate::rows::Row;
use crate::segment::Run;
use crate::sort::Sorter;
use crate::versions::{Steps, Versions, for_each_change};
use crate::write::RebaseContext;
use crate::{Family, Result};

/// Builds the run of index entries for the artifact versions that `changed` holds within `logseqs`. The runs in
/// `changed` must all belong to one shard.
pub(crate) fn entries(
    context: &RebaseContext<'_>,
    index: &Index,
    changed: &[Run],
    logseqs: RangeInclusive<u64>,
    steps: Steps,
) -> Result<Option<Run>> {
    let Some(keyspace) = changed.first().map(|run| run.keyspace) else { return Ok(None) };
    let earlier = context.manifest.runs(keyspace).iter().filter(|run| run.first < *logseqs.start());
    let older = Versions::new(earlier, &context.seek, 0..=logseqs.start() - 1, false);
    let newer = Versions::all(changed, &context.pass, logseqs.clone())?;

    let mut sorter = Sorter::new(context.sizes().sort_bytes);
    let key_of = |row: Option<Row<'_>>| match row.filter(|row| !row.tombstone && row.type_tag == index.type_tag.0) {
        Some(row) => index.key_of(&record::parse(row.key)?.near, row.attrs).map(Some),
        None => Ok(None),
    };
    for_each_change(older, newer, steps, |before, after| {
        let old = key_of(before)?;
        let new = key_of(Some(after))?;
        if let Some(key) = old.as_ref().filter(|_| old != new) {
            sorter.push(Row { key, logseq: after.logseq, tombstone: true, ..Row::default() })?;
        }
        new.map_or(Ok(()), |key| sorter.push(Row { key: &key, annex: &[], ..after }))
    })?;

    let mut sorted = sorter.finish()?;
    let mut writer = context.run(Family::Index(index.id).in_shard(keyspace.shard), logseqs);
    while let Some(row) = sorted.row() {
        writer.push(row)?;
        sorted.advance()?;
    }
    writer.finish()
}
