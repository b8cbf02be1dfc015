//! The *frames* of an index: the tables that are written as Parquet files beside its arrays.

use std::iter::repeat_n;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, Date32Array, Int32Array, Int64Array, RecordBatch, StringArray, StringBuilder, new_empty_array,
};
use arrow::compute::interleave;
use arrow::datatypes::{Field, FieldRef, Schema};
use itertools::Itertools;

use crate::{Batch, Oppset, Result};

/// The names of the columns that the frames generate. A column that is carried over from the input may not use one of
/// these names.
pub const GENERATED_COLUMNS: [&str; 12] = [
    "date",
    "sym",
    "ping_id",
    "order_id",
    "day_i32",
    "sym_id",
    "local_oppset_id",
    "global_oppset_id",
    "local_row",
    "batch_row",
    "local_order_idx",
    "batch",
];

/// How many rows of `rows_with_index` are built at a time.
const CHUNK_ROWS: usize = 16 << 10;

type FrameColumn = (FieldRef, ArrayRef);

fn column(name: &str, array: impl arrow::array::Array + 'static) -> FrameColumn {
    (Arc::new(Field::new(name, array.data_type().clone(), false)), Arc::new(array))
}

fn longs(name: &str, values: impl IntoIterator<Item = i64>) -> FrameColumn {
    column(name, Int64Array::from(Vec::from_iter(values)))
}

fn ints(name: &str, values: impl IntoIterator<Item = i32>) -> FrameColumn {
    column(name, Int32Array::from(Vec::from_iter(values)))
}

fn frame(columns: impl IntoIterator<Item = FrameColumn>) -> Result<RecordBatch> {
    let (fields, arrays): (Vec<_>, _) = columns.into_iter().unzip();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
}

fn identity_columns(oppsets: &[Oppset]) -> [FrameColumn; 5] {
    let days = || oppsets.iter().map(|oppset| oppset.key.day);
    [
        longs("global_oppset_id", oppsets.iter().map(|oppset| oppset.global_id)),
        column("date", Date32Array::from_iter_values(days())),
        column("sym", StringArray::from_iter_values(oppsets.iter().map(|oppset| &oppset.key.sym))),
        ints("day_i32", days()),
        ints("sym_id", oppsets.iter().map(|oppset| oppset.sym_id)),
    ]
}

pub(crate) fn global(oppsets: &[Oppset]) -> Result<RecordBatch> {
    frame(identity_columns(oppsets).into_iter().chain([longs("n_rows", oppsets.iter().map(|oppset| oppset.rows))]))
}

/// Says which oppsets a range of a flat array belongs to. A flat array stores the items (such as rows) of all the
/// batch's oppsets end to end, so one range may span several oppsets. Each entry is an oppset's position in the batch
/// (its local id), and the range of its items that is covered, counted from the oppset's first item.
struct OppsetSpans(Vec<(usize, Range<i32>)>);

impl OppsetSpans {
    fn of(offsets: &[i64], items: Range<i64>) -> Self {
        let first = offsets.partition_point(|offset| *offset <= items.start) - 1;
        let span = |local: usize| {
            let start = offsets[local];
            (local, (items.start.max(start) - start) as i32..(items.end.min(offsets[local + 1]) - start) as i32)
        };
        Self((first..offsets.len() - 1).take_while(|local| offsets[*local] < items.end).map(span).collect())
    }

    /// Returns one value for each item in the range: `value(i)`, where `i` is the position in the batch of the item's
    /// oppset.
    fn repeat<T: Clone>(&self, value: impl Fn(usize) -> T) -> Vec<T> {
        let mut values = Vec::with_capacity(self.0.iter().map(|(_, span)| span.len()).sum());
        self.0.iter().for_each(|(local, span)| values.extend(repeat_n(value(*local), span.len())));
        values
    }

    fn local_indexes(&self) -> Vec<i32> {
        let mut indexes = Vec::new();
        self.0.iter().for_each(|(_, span)| indexes.extend(span.clone()));
        indexes
    }
}

impl Batch {
    /// The table of `batch_oppset_index.parquet`.
    pub fn oppset_frame(&self) -> Result<RecordBatch> {
        let starts = |name, offsets: &[i64]| longs(name, offsets.windows(2).map(|pair| pair[0]));
        let ends = |name, offsets: &[i64]| longs(name, offsets.windows(2).map(|pair| pair[1]));
        let sizes = |name, offsets: &[i64]| longs(name, offsets.windows(2).map(|pair| pair[1] - pair[0]));
        let rows = &self.arrays.ds_row_offsets;
        let orders = &self.arrays.ds_order_offsets;
        let slots = &self.arrays.ht_offsets;
        let spans = [
            starts("row_start", rows),
            ends("row_end", rows),
            sizes("n_rows", rows),
            starts("ord_start", orders),
            ends("ord_end", orders),
            sizes("n_orders", orders),
            starts("ht_start", slots),
            sizes("ht_size", slots),
        ];
        frame(
            [ints("local_oppset_id", 0..self.oppsets.len() as i32)]
                .into_iter()
                .chain(identity_columns(&self.oppsets))
                .chain(spans),
        )
    }

    /// The table of `rows_with_index.parquet`, in pieces. There is always at least one, to carry the schema.
    pub fn row_frames(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        let mut places = self.rows.spans.iter().flat_map(|(block, span)| span.clone().map(|row| (*block, row)));
        (0..self.arrays.row_order_local_idx.len().max(1))
            .step_by(CHUNK_ROWS)
            .map(move |start| self.row_frame(start as i64, &places.by_ref().take(CHUNK_ROWS).collect_vec()))
    }

    fn row_frame(&self, start: i64, places: &[(usize, usize)]) -> Result<RecordBatch> {
        let rows = start..start + places.len() as i64;
        let spans = OppsetSpans::of(&self.arrays.ds_row_offsets, rows.clone());
        let oppsets = &self.oppsets;
        let passed_through = |(at, field): (usize, &FieldRef)| {
            let blocks = self.rows.blocks.iter().map(|block| block.column(at).as_ref()).collect_vec();
            Ok((
                Arc::clone(field),
                if places.is_empty() { new_empty_array(field.data_type()) } else { interleave(&blocks, places)? },
            ))
        };
        let mut passed: Vec<FrameColumn> =
            self.rows.schema.fields().iter().enumerate().map(passed_through).collect::<Result<_>>()?;
        let order_id = passed.remove(0);
        let ping_id = passed.iter().position(|(field, _)| field.name() == "ping_id").map(|at| passed.remove(at));
        let mut syms = StringBuilder::with_capacity(places.len(), 0);
        spans.0.iter().for_each(|(local, span)| syms.append_value_n(&oppsets[*local].key.sym, span.len()));
        let days = spans.repeat(|local| oppsets[local].key.day);
        let before = [column("date", Date32Array::from(days.clone())), column("sym", syms.finish())];
        let after = [
            order_id,
            ints("day_i32", days),
            ints("sym_id", spans.repeat(|local| oppsets[local].sym_id)),
            ints("local_oppset_id", spans.repeat(|local| local as i32)),
            longs("global_oppset_id", spans.repeat(|local| oppsets[local].global_id)),
            ints("local_row", spans.local_indexes()),
            longs("batch_row", rows),
        ];
        frame(before.into_iter().chain(ping_id).chain(after).chain(passed))
    }

    /// The table of `order_features.parquet`, as one batch per day. There is always at least one batch, to carry the
    /// schema.
    pub fn feature_frames(&self, carried: &[FieldRef]) -> Result<Vec<RecordBatch>> {
        let none = [(0..0, carried.iter().map(|field| new_empty_array(field.data_type())).collect())];
        let of_day = |(oppsets, columns): &(Range<usize>, Vec<ArrayRef>)| {
            let offsets = &self.arrays.ds_order_offsets;
            let orders = offsets[oppsets.start]..offsets[oppsets.end];
            let spans = OppsetSpans::of(offsets, orders.clone());
            let keys = [
                longs("global_oppset_id", spans.repeat(|local| self.oppsets[local].global_id)),
                ints("local_oppset_id", spans.repeat(|local| local as i32)),
                ints("local_order_idx", spans.local_indexes()),
                longs(
                    "order_id",
                    self.arrays.order_ids_flat[orders.start as usize..orders.end as usize].iter().copied(),
                ),
            ];
            frame(keys.into_iter().chain(carried.iter().cloned().zip(columns.iter().cloned())))
        };
        (if self.carried.is_empty() { &none[..] } else { &self.carried }).iter().map(of_day).collect()
    }
}
