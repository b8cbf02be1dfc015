//! The index of one batch of oppsets: flat arrays that hold each oppset's orders, parents, rows and hash table, end to
//! end.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{Int64Type, SchemaRef};

use crate::day::Closure;
use crate::{Day, Oppset, OppsetError, hash_table};

/// The input rows of a batch of oppsets. They are given as ranges of existing record batches (`blocks`), to avoid
/// copying them.
#[derive(Debug)]
pub struct BatchRows {
    /// `order_id` with no nulls, and then the columns that are passed through.
    pub schema: SchemaRef,
    /// Rows of that schema.
    pub blocks: Vec<RecordBatch>,
    /// Each span is the index of a block and a range of that block's rows. Concatenated, the spans give the rows of the
    /// batch's oppsets, in order.
    pub spans: Vec<(usize, Range<usize>)>,
}

/// The arrays of `index_arrays.npz`. Each field has the same name as its array in that file.
#[allow(missing_docs)]
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Arrays {
    pub ds_row_offsets: Vec<i64>,
    pub ds_order_offsets: Vec<i64>,
    pub order_ids_flat: Vec<i64>,
    pub parent_local_idx_flat: Vec<i32>,
    pub row_order_local_idx: Vec<i32>,
    pub ht_offsets: Vec<i64>,
    pub ht_keys_flat: Vec<i64>,
    pub ht_vals_flat: Vec<i32>,
}

/// A set of oppsets that are written out together, with the index arrays built for them.
#[derive(Debug)]
pub struct Batch {
    /// The flat index arrays, which a user's Numba or C loop reads.
    pub arrays: Arrays,
    /// The day and id of each order that an oppset needs, directly or as an ancestor, but that has no row in the Orders
    /// input.
    pub missing: Vec<(i32, i64)>,
    pub(crate) oppsets: Vec<Oppset>,
    pub(crate) rows: BatchRows,
    /// For each day, its range of `oppsets`, and the extra columns of their orders that go to `order_features.parquet`.
    pub(crate) carried: Vec<(Range<usize>, Vec<ArrayRef>)>,
}

impl Batch {
    /// Indexes oppsets that are sorted by day and `sym_id`. Calls `orders_of` once for each day, and holds one day's
    /// orders at a time.
    pub fn index<E: From<OppsetError>>(
        oppsets: Vec<Oppset>,
        rows: BatchRows,
        mut orders_of: impl FnMut(i32) -> Result<Day, E>,
    ) -> Result<Self, E> {
        let order_ids = |(block, span): &(usize, Range<usize>)| {
            &rows.blocks[*block].column(0).as_primitive::<Int64Type>().values()[span.clone()]
        };
        let mut order_ids = rows.spans.iter().flat_map(order_ids);
        let count = rows.spans.iter().map(|(_, span)| span.len()).sum();
        if i32::try_from(count).is_err() {
            return Err(
                OppsetError::Input("a batch has more than the limit of 2^31 rows; use more batches".into()).into()
            );
        }
        let mut arrays =
            Arrays { ds_row_offsets: vec![0], ds_order_offsets: vec![0], ht_offsets: vec![0], ..Arrays::default() };
        arrays.row_order_local_idx.reserve(count);
        let mut missing = Vec::new();
        let mut carried = Vec::new();
        let mut closure = Closure::default();
        for of_day in oppsets.chunk_by(|a, b| a.key.day == b.key.day) {
            let mut day = orders_of(of_day[0].key.day)?;
            let mut order_rows = Vec::new();
            let first = arrays.ht_offsets.len() - 1;
            for oppset in of_day {
                day.find_closure(order_ids.by_ref().take(oppset.rows as usize).copied(), &mut closure)?;
                arrays.make_room(count);
                arrays.append(&day, &closure);
                if day.carries() {
                    order_rows.extend(day.rows(&closure));
                }
            }
            missing.extend(day.missing().map(|id| (of_day[0].key.day, id)));
            if day.carries() {
                carried.push((first..first + of_day.len(), day.carried(&UInt32Array::from(order_rows))?));
            }
        }
        Ok(Self { arrays, missing, oppsets, rows, carried })
    }

    /// Returns the batch's `arrays` and `missing` fields, and drops the rest.
    pub fn into_arrays(self) -> (Arrays, Vec<(i32, i64)>) {
        (self.arrays, self.missing)
    }
}

impl Arrays {
    /// Reserves capacity in the flat arrays for a batch of `rows` rows, extrapolating from the rows indexed so far.
    /// Growing by doubling would copy the arrays repeatedly.
    fn make_room(&mut self, rows: usize) {
        fn grow<T>(array: &mut Vec<T>, factor: f64) {
            if array.len() > array.capacity() / 16 * 15 {
                // The size is only an estimate, so a failure to reserve it is not an error.
                let _ = array.try_reserve((array.len() as f64 * (1.2 * factor.min(16.0) - 1.0)) as usize);
            }
        }
        let factor = rows as f64 / self.row_order_local_idx.len().max(1) as f64;
        [&mut self.order_ids_flat, &mut self.ht_keys_flat].into_iter().for_each(|array| grow(array, factor));
        [&mut self.parent_local_idx_flat, &mut self.ht_vals_flat].into_iter().for_each(|array| grow(array, factor));
    }

    fn append(&mut self, day: &Day, closure: &Closure) {
        let start = self.order_ids_flat.len();
        self.order_ids_flat.extend(closure.ids());
        self.parent_local_idx_flat.extend(day.parents(closure));
        self.row_order_local_idx.extend(day.row_orders(closure));
        hash_table::append(&self.order_ids_flat[start..], &mut self.ht_keys_flat, &mut self.ht_vals_flat);
        self.ds_row_offsets.push(self.row_order_local_idx.len() as i64);
        self.ds_order_offsets.push(self.order_ids_flat.len() as i64);
        self.ht_offsets.push(self.ht_keys_flat.len() as i64);
    }
}
