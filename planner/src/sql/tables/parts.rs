//! Tables of Parquet parts.

use std::sync::Arc;

use arrow::array::Array;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_proto::{Leaf, PartsLeaf};
use backsight_store::Snapshot;
use backsight_store::table::{Part, Table};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion_proto::bytes::Serializeable;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use crate::measure::Meter;
use crate::operators::exec::Batches;
use crate::parts::{PartReader, Pruner};
use crate::{Result, find_table};

/// A part with no more rows than this has one row group, and only one partition opens it.
const SMALL_ROWS: u64 = 128 << 10;

/// Text is read as views, which joins and filters pass along without copying.
pub(in crate::sql) fn columns(table: &Table) -> SchemaRef {
    let field = |field: &Arc<Field>| match field.data_type() {
        DataType::Utf8 => field.as_ref().clone().with_data_type(DataType::Utf8View),
        _ => field.as_ref().clone().with_metadata(<_>::default()),
    };
    Arc::new(Schema::new(table.schema.fields().iter().map(field).collect_vec()))
}

/// The parts that the filters leave. Sets the statistics of `wanted` in them.
pub(super) fn leaf(table: &Table, filters: &[Expr], wanted: &Schema, statistics: &mut Statistics) -> Result<PartsLeaf> {
    // Bounds say nothing of a function's result, and another node would have to look the function up.
    let is_plain =
        |filter: &&Expr| filter.exists(|expr| Ok(matches!(expr, Expr::ScalarFunction(_)))).is_ok_and(|calls| !calls);
    let conditions = filters.iter().filter(is_plain).cloned().map(unnormalize_col).collect_vec();
    let parts = Pruner::new(&conditions, &columns(table)).parts(table, &table.parts);
    parts.iter().try_for_each(|part| table.check_kept(part))?;

    let rows = parts.iter().map(|part| part.rows as usize).sum::<usize>();
    let row_bytes =
        wanted.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(32)).sum::<usize>();
    statistics.num_rows = if conditions.is_empty() { Precision::Exact(rows) } else { Precision::Inexact(rows) };
    statistics.total_byte_size = Precision::Inexact(rows * row_bytes);
    for (field, column) in wanted.fields().iter().zip(&mut statistics.column_statistics) {
        let Some(bounds) = table.bounds(field.name(), &parts).filter(|_| !field.data_type().is_string()) else {
            continue;
        };
        let all = |bounds: &dyn Array| {
            (0..bounds.len())
                .filter_map(|at| ScalarValue::try_from_array(bounds, at).ok())
                .filter(|bound| !bound.is_null())
                .collect_vec()
        };
        let estimate = |bound: Option<ScalarValue>| bound.map_or(Precision::Absent, Precision::Inexact);
        column.min_value = estimate(all(&bounds.least).into_iter().reduce(|a, b| if b < a { b } else { a }));
        column.max_value = estimate(all(&bounds.greatest).into_iter().reduce(|a, b| if b > a { b } else { a }));
    }
    let conditions = conditions.iter().filter_map(|condition| condition.to_bytes().ok()).collect();
    Ok(PartsLeaf { table: table.name.clone(), numbers: parts.iter().map(|part| part.number).collect(), conditions })
}

/// A partition takes every so-manyth row group, so that the partitions are even, and each is in the table's order.
pub(super) fn read(
    leaf: &Leaf,
    source: &PartsLeaf,
    snapshot: &Snapshot,
    partition: usize,
    schema: &SchemaRef,
    meter: Meter,
) -> Result<Batches> {
    let (table, partitions) = (Arc::new(find_table(snapshot, &source.table)?), leaf.partitions as usize);
    let is_read = |part: &&Arc<Part>| {
        source.numbers.binary_search(&part.number).is_ok()
            && leaf.shards.contains(&snapshot.shards().route(table.part_id(part).as_bytes()).0)
    };
    let parts = table.parts.iter().filter(is_read).cloned().enumerate();
    let parts = parts.filter(|(at, part)| part.rows > SMALL_ROWS || at % partitions == partition).collect_vec();
    let conditions: Vec<_> = source.conditions.iter().map(|condition| Expr::from_bytes(condition)).try_collect()?;
    let reader = Arc::new(PartReader {
        store: snapshot.store().clone(),
        columns: Arc::clone(schema),
        pruner: Pruner::new(&conditions, &columns(&table)),
        use_cache: !leaf.without.unwrap_or_default().cache,
        table,
    });
    let read = move |(at, part): (usize, Arc<Part>)| {
        meter.work.add(u64::from(at % partitions == partition), 0, 0);
        let is_small = part.rows <= SMALL_ROWS;
        reader.read(part, 0, move |group| is_small || (at + group) % partitions == partition)
    };
    Ok(stream::iter(parts).flat_map(read).err_into::<DataFusionError>().boxed())
}
