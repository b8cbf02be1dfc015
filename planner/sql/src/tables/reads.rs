//! Finds what a statement reads, so that a write can be checked for conflicts.

use std::sync::Arc;

use backsight_store::{Logseq, ReadSet};
use datafusion::catalog::TableProvider;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::functions_table::generate_series::GenerateSeriesTable;

use super::listings::Listing;
use super::{Provider, RelationSource};

/// Adds to `reads` what each of `providers` reads at `snapshot`. Reads of an earlier snapshot cannot conflict, and are
/// left out.
///
/// Pass every provider that the statement names, and not only those in the optimized plan. The optimizer may drop a
/// scan because of the table's current rows, as when it answers `count(*)` from statistics. The result still depends on
/// those rows.
pub(crate) fn add_reads(providers: &[Arc<dyn TableProvider>], snapshot: Logseq, reads: &mut ReadSet) {
    for provider in providers {
        let relation = provider.downcast_ref::<Provider>().map(|provider| &provider.relation);
        let read_at = relation.map(|relation| &relation.snapshot);
        let read_at = read_at.or_else(|| provider.downcast_ref::<Listing>().map(|listing| &listing.snapshot));
        let is_fixed = read_at.is_some_and(|read_at| read_at.logseq() < snapshot)
            || provider.is::<GenerateSeriesTable>()
            || provider.is::<CteWorkTable>();
        match relation.map(|relation| &relation.source) {
            _ if is_fixed => {}
            Some(RelationSource::Parts(table)) => reads.add_rows(&table.name),
            _ => reads.add_everything(),
        }
    }
}
