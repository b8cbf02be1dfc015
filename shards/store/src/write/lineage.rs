//! Keeps loads from changing the lineage that Backsight writes itself.
//!
//! An id of the same shape is not enough to be refused: users have their own parts and jobs. The artifact must also
//! have been written as lineage.

use backsight_key::record::{self, KeyKind};

use super::{Basis, parse_ref};
use crate::segment::Run;
use crate::versions::{ALL_TIME, Versions};
use crate::{Family, Result, StoreError};

#[inline]
pub(super) fn is_shaped_like_lineage(id: &[u8]) -> bool {
    match id.strip_prefix(b"part:") {
        Some(rest) => rest.contains(&b':'),
        None => [&b"table:"[..], b"job:", b"sha256:", b"slice:"].iter().any(|prefix| id.starts_with(prefix)),
    }
}

/// Refuses runs that write an artifact of lineage, or an edge between two.
pub(super) fn check_untouched<'a>(basis: &Basis<'_>, runs: impl Iterator<Item = &'a Run>) -> Result<()> {
    let shards = basis.manifest.shards;
    let stored =
        |shard| Versions::new(basis.manifest.runs(Family::Artifacts.in_shard(shard)), &basis.seek, ALL_TIME, false);
    let (mut artifacts, mut key) = (shards.iter().map(stored).collect::<Vec<_>>(), Vec::new());
    let mut is_lineage = |id: &[u8]| -> Result<bool> {
        if !is_shaped_like_lineage(id) {
            return Ok(false);
        }
        key.clear();
        record::write_artifact(&mut key, id);
        artifacts[shards.route(id).index()].live(&key)?.map_or(Ok(false), |row| Ok(parse_ref(row.annex)?.is_lineage))
    };
    for run in runs.filter(|run| run.lane.family != Family::ReverseEdges) {
        let mut written = Versions::all([run], &basis.pass, ALL_TIME)?;
        while let Some(version) = written.next()? {
            let written = record::parse(version.row.key)?;
            let [near, far] = [&written.near, &written.far].map(|id| String::from_utf8_lossy(id));
            let what = match written.kind {
                _ if !is_lineage(&written.near)? => continue,
                KeyKind::Artifact => format!("artifact `{near}` is"),
                _ if is_lineage(&written.far)? => format!("the edges from `{near}` to `{far}` are"),
                _ => continue,
            };
            return Err(StoreError::Refused(format!(
                "{what} lineage that Backsight writes, and a load may only point edges at it"
            )));
        }
    }
    Ok(())
}
