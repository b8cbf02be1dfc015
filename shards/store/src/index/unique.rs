//! Checks that no snapshot has two artifacts with the same values in a unique index.

use backsight_key::Entry;

use super::Index;
use crate::segment::Run;
use crate::versions::{ALL_TIME, NEVER, Steps, Versions};
use crate::write::RebaseContext;
use crate::{Result, StoreError};

/// The range of snapshots in which one artifact has a given set of indexed values.
struct Validity {
    key: Vec<u8>,
    from: u64,
    until: u64,
}

/// Fails if two artifacts would have the same values in a unique index. Compares the index entries in `added` with each
/// other and with those in `stored`, across all shards. With [`Steps::Net`], only the state after the last commit is
/// checked.
pub(crate) fn check_unique<'a>(
    context: &RebaseContext<'_>,
    index: &Index,
    stored: impl IntoIterator<Item = &'a Run>,
    added: &[Run],
    steps: Steps,
) -> Result<()> {
    if !index.unique {
        return Ok(());
    }
    let mut stored = Versions::new(stored, &context.seek, ALL_TIME, false);
    let mut added = Versions::all(added, &context.pass, ALL_TIME)?;
    let mut values = Vec::new();
    let mut attrs = Vec::new();
    let mut validities = Vec::<Validity>::new();
    // The existing index entry (from `stored`) that currently has the indexed values `values`, if there is one. It
    // stops being visible at the first row in `added` that has the same key.
    let mut holder = None;
    while let Some(version) = added.next()? {
        let row = version.row;
        let entry = Entry::parse(version.row.key)?;
        if entry.has_null() {
            continue;
        }
        if entry.unique_prefix != values {
            check_overlaps(index, &attrs, holder.take(), &mut validities, steps)?;
            entry.unique_prefix.clone_into(&mut values);
            stored.seek_probe(&values)?;
            while let Some(version) = stored.next()? {
                if version.until == NEVER && !version.row.tombstone {
                    holder = Some(Validity { key: version.row.key.to_vec(), from: version.row.logseq, until: NEVER });
                }
            }
        }
        if let Some(holder) = holder.as_mut().filter(|holder| holder.key == row.key) {
            holder.until = holder.until.min(row.logseq);
        }
        if !row.tombstone {
            row.attrs.clone_into(&mut attrs);
            let clashes = version.until == NEVER && validities.last().is_some_and(|last| last.until == NEVER);
            validities.push(Validity { key: row.key.to_vec(), from: row.logseq, until: version.until });
            // Report a clash at once. Otherwise millions of artifacts that share a value would all be collected first.
            if clashes {
                check_overlaps(index, &attrs, None, &mut validities, steps)?;
            }
        }
    }
    check_overlaps(index, &attrs, holder, &mut validities, steps)
}

/// Fails if two index entries with the same values are visible in the same snapshot. Otherwise empties `validities`,
/// the list of those entries.
fn check_overlaps(
    index: &Index,
    attrs: &[u8],
    holder: Option<Validity>,
    validities: &mut Vec<Validity>,
    steps: Steps,
) -> Result<()> {
    validities.extend(holder);
    validities.retain(|validity| steps == Steps::Each || validity.until == NEVER);
    validities.sort_by_key(|validity| validity.from);
    if let Some([first, second]) = validities.windows(2).find(|pair| pair[0].until > pair[1].from) {
        let [first, second] = [Entry::parse(&first.key)?.artifact_id, Entry::parse(&second.key)?.artifact_id];
        let name = &index.name;
        let values = index.show(attrs);
        return Err(StoreError::Exists(format!(
            "artifacts `{first}` and `{second}` would both have {values}, and index `{name}` is unique"
        )));
    }
    validities.clear();
    Ok(())
}
