//! Finds what a statement reads, so that a write can be checked for conflicts.

use backsight_runtime::Result;
use backsight_store::{Logseq, ReadSet};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::functions_table::generate_series::GenerateSeriesTable;
use datafusion::logical_expr::LogicalPlan;

use super::listings::Listing;
use super::{Provider, RelationSource};

/// Adds to `reads` what the plan reads at `snapshot`. Reads of an earlier snapshot cannot conflict, and are left out.
///
/// Pass the unoptimized plan. The optimizer may drop a scan because of the rows that the table has at present.
pub(crate) fn add_reads(plan: &LogicalPlan, snapshot: Logseq, reads: &mut ReadSet) -> Result<()> {
    plan.apply_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = node else { return Ok(TreeNodeRecursion::Continue) };
        let provider = source_as_provider(&scan.source)?;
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
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}
