//! `indexes.NAME`: an index's entries, with a typed column for each *component* (indexed attribute) of the key.

use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef, TimeUnit};
use arrow::util::display::array_value_to_string;
use backsight_functions::result_types;
use backsight_key::{Direction, Entry, Value};
use backsight_proto::{IndexLeaf, LeafOrder, SortKey};
use backsight_runtime::exec::{self, Batches};
use backsight_runtime::{Result, StepRecorder, refuse};
use backsight_scan::records::pull;
use backsight_store::{
    Access, Cell, Column, Component, ComponentType, Family, Filter, Index, KeyRange, Reader, Scan, ShardId, StoreError,
};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator};
use futures::StreamExt;
use itertools::Itertools;

use super::pushdown::comparison;

/// The type of a decimal component. A key holds decimals of any scale, but a column must have a single one.
const DECIMAL: DataType = DataType::Decimal128(38, 18);

/// The size of a scan's first batch. Most reads of an index want only a few rows.
const FIRST_ROWS: usize = 128;

fn data_type(component: &Component) -> DataType {
    match component.value_type() {
        ComponentType::Bool => DataType::Boolean,
        ComponentType::Int => DataType::Int64,
        ComponentType::Uint => DataType::Decimal128(20, 0),
        ComponentType::Decimal => DECIMAL,
        ComponentType::Float => DataType::Float64,
        ComponentType::Date => DataType::Date32,
        ComponentType::Timestamp => DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into())),
        ComponentType::Bytes => DataType::Binary,
        ComponentType::Text | ComponentType::Uuid | ComponentType::Enum => DataType::Utf8,
    }
}

/// The columns of an index's table: `artifact_id`, `logseq`, and then one for each component.
pub(crate) fn columns(index: &Index) -> SchemaRef {
    let components =
        index.components().iter().map(|component| Field::new(&component.attribute, data_type(component), true));
    result_types::schema(
        &[Column::ArtifactId.field(), Column::Logseq.field()].into_iter().chain(components).map(Arc::new).collect_vec(),
    )
}

/// Narrows the scan to a key range, using equalities on the leading components and bounds on the next one. Adds the
/// range's sort order to `orders`.
pub(super) fn leaf(index: &Index, filters: &[Expr], orders: &mut Vec<LeafOrder>) -> Result<IndexLeaf> {
    let columns = columns(index);
    let components = index.components().iter().zip(&columns.fields()[2..]).collect_vec();
    let mut prefix = Vec::new();
    let mut keys = index.range(&[], Bound::Unbounded, Bound::Unbounded)?;
    let mut narrow = |range: Result<KeyRange, StoreError>| {
        // If the index cannot represent a value, leave the range as it is. The filter still checks every row.
        range
            .map(|range| {
                (keys.start, keys.end) = (range.start.max(keys.start.clone()), range.end.min(keys.end.clone()))
            })
            .is_ok()
    };
    for (component, field) in &components {
        let cell =
            |value: &ScalarValue| Some(Cell::Text(array_value_to_string(&value.to_array().ok()?, 0).ok()?.into()));
        let compared = filters.iter().filter_map(|filter| comparison(filter, field.name()));
        let compared = compared.filter_map(|(operator, value)| Some((operator, cell(value)?))).collect_vec();
        let is_null = |filter: &Expr| match filter {
            Expr::IsNull(tested) => tested.try_as_col().is_some_and(|column| column.name == *field.name()),
            _ => false,
        };
        let equal = compared.iter().find(|(operator, _)| *operator == Operator::Eq).map(|(_, cell)| cell.clone());
        if let Some(cell) = equal.or(filters.iter().any(is_null).then_some(Cell::Null)) {
            prefix.push(cell);
            if narrow(index.range(&prefix, Bound::Unbounded, Bound::Unbounded)) {
                continue;
            }
            prefix.pop();
        }
        // SQL compares enums and UUIDs as text, but the index does not sort them as text. So an inequality on one
        // cannot narrow the range.
        let is_text = matches!(component.value_type(), ComponentType::Enum | ComponentType::Uuid);
        for (operator, cell) in compared.into_iter().filter(|_| !is_text) {
            match operator {
                Operator::Gt => narrow(index.range(&prefix, Bound::Excluded(cell), Bound::Unbounded)),
                Operator::GtEq => narrow(index.range(&prefix, Bound::Included(cell), Bound::Unbounded)),
                Operator::Lt => narrow(index.range(&prefix, Bound::Unbounded, Bound::Excluded(cell))),
                Operator::LtEq => narrow(index.range(&prefix, Bound::Unbounded, Bound::Included(cell))),
                _ => false,
            };
        }
        break;
    }
    let free =
        components[prefix.len()..].iter().take_while(|(component, _)| component.value_type() != ComponentType::Enum);
    let sort = |(component, field): &(&Component, &Arc<Field>)| SortKey {
        column: Some(field.name().clone()),
        descending: Some(component.direction == Direction::Descending),
    };
    orders.push(LeafOrder { keys: free.map(sort).collect() });
    Ok(IndexLeaf {
        name: index.name.clone(),
        end: keys.end.max(keys.start.clone()).into(),
        start: keys.start.into(),
        backward: false,
    })
}

pub(super) fn read(
    leaf: &IndexLeaf,
    reader: &Reader,
    shard: ShardId,
    schema: &SchemaRef,
    recorder: StepRecorder,
) -> Result<Batches> {
    let at = reader.snapshot().logseq();
    let index = reader.snapshot().index(&leaf.name, at)?;
    let schema = Arc::clone(schema);
    let scan = Scan {
        keyspace: Family::Index(index.id).in_shard(shard),
        access: Access::Range {
            keys: KeyRange { start: leaf.start.to_vec(), end: leaf.end.to_vec() },
            descending: leaf.backward,
        },
        bound_filter: reader.bind_filter(Filter { visible_at: Some(at), ..Filter::default() })?,
        columns: vec![Column::ArtifactId, Column::Logseq, Column::IndexKey],
        ordered: true,
        after: None,
        expected_rows: Some(FIRST_ROWS),
    };
    let batches = pull(reader.scan(scan, &Arc::clone(&recorder.work)), recorder);
    let all = columns(&index);
    Ok(batches.map(move |batch| Ok(typed(&batch?, &index, &all, &schema)?)).boxed())
}

fn typed(batch: &RecordBatch, index: &Index, all: &SchemaRef, wanted: &SchemaRef) -> Result<RecordBatch> {
    let keys = batch[Column::IndexKey.name()].as_binary::<i32>().iter().flatten();
    let entries: Vec<_> = keys.map(Entry::parse).try_collect().map_err(StoreError::from)?;
    let column = |field: &Arc<Field>| -> Result<ArrayRef> {
        let Some(at) = all.index_of(field.name()).ok().and_then(|at| at.checked_sub(2)) else {
            return Ok(Arc::clone(&batch[field.name().as_str()]));
        };
        let value = |entry: &Entry<'_>| match scalar(&entry.values[at], &index.components()[at], field.data_type()) {
            Some(value) => Ok(value),
            None => refuse!(
                "`{}` of artifact `{}` does not fit {}; read it from `artifacts`",
                field.name(),
                entry.artifact_id,
                field.data_type()
            ),
        };
        Ok(ScalarValue::iter_to_array(entries.iter().map(value).collect::<Result<Vec<_>>>()?)?)
    };
    Ok(exec::batch_of(wanted, wanted.fields().iter().map(column).try_collect()?, batch.num_rows())?)
}

fn scalar(value: &Value, component: &Component, data_type: &DataType) -> Option<ScalarValue> {
    Some(match value {
        Value::Null => ScalarValue::try_from(data_type).ok()?,
        Value::Bool(value) => (*value).into(),
        Value::I64(value) => (*value).into(),
        Value::U64(value) => ScalarValue::Decimal128(Some((*value).into()), 20, 0),
        Value::F64(value) => (*value).into(),
        Value::Date(days) => ScalarValue::Date32(Some(*days)),
        Value::Timestamp(nanos) => {
            ScalarValue::TimestampNanosecond(Some(i64::try_from(*nanos).ok()?), Some("UTC".into()))
        }
        Value::Text(text) => text.as_str().into(),
        Value::Bytes(bytes) => ScalarValue::Binary(Some(bytes.clone())),
        Value::Enum { discriminant, .. } => component.variants().get(*discriminant as usize)?.as_str().into(),
        Value::Uuid(bytes) => {
            let hex = format!("{:032x}", u128::from_be_bytes(*bytes));
            [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-").into()
        }
        Value::Decimal(decimal) => {
            let text = decimal.to_string();
            let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
            let fits = whole.trim_start_matches('-').len() <= 20 && fraction.len() <= 18;
            ScalarValue::Decimal128(Some(format!("{whole}{fraction:0<18}").parse().ok().filter(|_| fits)?), 38, 18)
        }
    })
}
