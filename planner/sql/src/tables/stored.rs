//! Users' tables in SQL. [`leaf`] describes a [`TableScan`] as a protobuf message, from which [`read`] runs the scan on
//! any node.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_proto::{Leaf, PartsLeaf};
use backsight_runtime::exec::Batches;
use backsight_runtime::{Result, StepRecorder};
use backsight_scan::catalog::find_table;
use backsight_scan::{Partition, TableScan};
use backsight_store::Snapshot;
use backsight_store::table::{Part, Table};
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion_proto::bytes::Serializeable;
use itertools::Itertools;

/// The columns as SQL sees them. Text is read as Arrow string views, which joins and filters pass along without
/// copying.
pub(crate) fn columns(table: &Table) -> SchemaRef {
    let field = |field: &Arc<Field>| match field.data_type() {
        DataType::Utf8 => field.as_ref().clone().with_data_type(DataType::Utf8View),
        _ => field.as_ref().clone().with_metadata(<_>::default()),
    };
    Arc::new(Schema::new(table.schema.fields().iter().map(field).collect_vec()))
}

/// Chooses the parts that the filters do not rule out, and estimates the statistics of the `wanted` columns.
pub(super) fn leaf(
    snapshot: &Snapshot,
    table: &Arc<Table>,
    filters: &[Expr],
    wanted: &SchemaRef,
) -> Result<(PartsLeaf, Statistics)> {
    // Skip parts only by filters that call no function. A column's minimum and maximum do not bound a function's
    // result, and a node that receives the filter would have to look the function up to decode it.
    let calls_no_function =
        |filter: &&Expr| filter.exists(|expr| Ok(matches!(expr, Expr::ScalarFunction(_)))).is_ok_and(|calls| !calls);
    let conditions = filters.iter().filter(calls_no_function).cloned().map(unnormalize_col).collect_vec();
    let scan =
        TableScan::new(snapshot, Arc::clone(table), Arc::clone(wanted), None).pruned_by(&conditions, &columns(table));
    let parts = scan.parts(|_| true);
    parts.iter().try_for_each(|part| table.check_kept(part))?;
    let leaf = PartsLeaf {
        table: table.name.clone(),
        numbers: parts.iter().map(|part| part.number).collect(),
        conditions: conditions.iter().filter_map(|condition| condition.to_bytes().ok()).collect(),
    };
    Ok((leaf, scan.statistics(&parts, !conditions.is_empty())))
}

/// Reads one partition of a table scan. Only parts that are listed in `source`, and that belong to one of
/// `leaf.shards`, are read.
pub(super) fn read(
    leaf: &Leaf,
    source: &PartsLeaf,
    snapshot: &Snapshot,
    partition: usize,
    schema: &SchemaRef,
    recorder: StepRecorder,
) -> Result<Batches> {
    let table = Arc::new(find_table(snapshot, &source.table)?);
    let conditions: Vec<_> = source.conditions.iter().map(|condition| Expr::from_bytes(condition)).try_collect()?;
    let scan = TableScan::new(snapshot, Arc::clone(&table), Arc::clone(schema), leaf.without)
        .pruned_by(&conditions, &columns(&table));
    let is_read = |part: &&Arc<Part>| {
        source.numbers.binary_search(&part.number).is_ok() && leaf.shards.contains(&scan.shard_of(part).0)
    };
    let parts = table.parts.iter().filter(is_read).cloned().collect();
    let partition = Partition { index: partition, count: leaf.partitions as usize };
    Ok(scan.read(parts, partition, recorder))
}
