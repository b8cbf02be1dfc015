//! Checks the index against a naive model of its rules.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Cursor;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Date32Array, Int32Array, Int64Array, RecordBatch, StringArray, UInt64Array};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, Int32Type, Int64Type, Schema};
use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::hash_table::mix64;
use crate::*;

/// An order's id, its parent's id, its `level`, and the value of one extra column.
type Order = (i64, Option<i64>, Option<i32>, Option<i64>);

fn batch_of<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true))).unwrap()
}

fn longs<T>(values: impl IntoIterator<Item = T>) -> ArrayRef
where
    Int64Array: FromIterator<T>,
{
    Arc::new(Int64Array::from_iter(values))
}

fn day(orders: &[Order], extras: &Extras) -> Result<Day> {
    let rows = batch_of([
        ("order_id", longs(orders.iter().map(|order| order.0))),
        ("parent_id", longs(orders.iter().map(|order| order.1))),
        ("level", Arc::new(Int32Array::from_iter(orders.iter().map(|order| order.2)))),
        ("root_id", longs(orders.iter().map(|_| 0))),
        ("line", Arc::new(UInt64Array::from_iter_values(1..=orders.len() as u64))),
        ("qty", longs(orders.iter().map(|order| order.3))),
    ]);
    Day::new(0, &rows.schema(), vec![Orders { place: "o.csv, line".into(), rows }], extras)
}

/// Builds the index of `rows`, each of which is a day, a symbol and an order id. Adds a `ping_id` column that holds
/// each row's position. Every day has the same `orders`.
fn index(rows: &[(i32, &str, i64)], orders: &[Order], extras: &Extras) -> Result<Batch> {
    let mut run = RowGrouper::default();
    run.push_rows(&batch_of([
        ("date", Arc::new(Date32Array::from_iter_values(rows.iter().map(|row| row.0)))),
        ("sym", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.1)))),
        ("order_id", longs(rows.iter().map(|row| row.2))),
        ("ping_id", longs(0..rows.len() as i64)),
    ]))?;
    let run = run.finish();
    let global = GlobalIndex::count(&run.groups);
    let oppsets = run.groups.iter().map(|(key, _)| global.find(key, "").unwrap().clone()).collect();
    let blocks: Vec<_> = run.blocks(5).collect::<Result<_>>()?;
    let spans = blocks.iter().map(|block| 0..block.num_rows()).enumerate().collect();
    let schema =
        Arc::new(Schema::new(["order_id", "ping_id"].map(|name| Field::new(name, DataType::Int64, true)).to_vec()));
    let rows = BatchRows { schema, spans, blocks };
    Batch::index(oppsets, rows, |_| day(orders, extras))
}

fn span<'a, T>(flat: &'a [T], offsets: &[i64], local: usize) -> &'a [T] {
    &flat[offsets[local] as usize..offsets[local + 1] as usize]
}

fn column(frame: &RecordBatch, name: &str) -> Vec<Option<i64>> {
    frame[name].as_primitive::<Int64Type>().iter().collect()
}

/// Generates orders with no cycles. Each parent id is lower than the child's id, or belongs to no order, or marks a
/// root (it is null, negative or the order's own id).
fn forest() -> impl Strategy<Value = Vec<Order>> {
    let order = (prop::option::of(-3_i64..40), prop::option::of(0..4), prop::option::of(0_i64..5));
    prop::collection::vec(order, 0..30).prop_map(|orders| {
        let parent = |id, parent| if parent < 30 { parent % (id + 1) } else { parent };
        (0..)
            .zip(orders)
            .map(|(id, (above, level, qty))| (id, above.map(|above| parent(id, above)), level, qty))
            .collect()
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn arrays_and_frames_are_those_of_the_definition(
        orders in forest(),
        rows in prop::collection::vec((-1..2, prop::sample::select(vec!["A", "AA", "a", "Ö"]), -1_i64..33), 0..60),
        by_qty: bool,
    ) {
        let extras = Extras { order_by: by_qty.then_some(0), carried: vec![0] };
        let batch = index(&rows, &[&orders[..], &orders[..orders.len() / 2]].concat(), &extras).unwrap();
        let arrays = &batch.arrays;
        let known = |id: i64| orders.get(id as usize);
        let parent = |id: &i64| known(*id)?.1.filter(|parent| *parent >= 0 && parent != id);
        let key = |id: i64| known(id).and_then(|order| if by_qty { order.3 } else { order.2.map(i64::from) });
        let mut oppsets = BTreeMap::<_, Vec<_>>::new();
        (0..).zip(&rows).for_each(|(ping, row)| oppsets.entry((row.0, row.1)).or_default().push((ping, row.2)));

        let mut missing = BTreeSet::new();
        for (local, ((day, _), members)) in oppsets.iter().enumerate() {
            let closure = members.iter().flat_map(|(_, id)| std::iter::successors(Some(*id), parent)).unique();
            let list = closure.sorted_by_key(|id| (key(*id).is_none(), key(*id), *id)).collect_vec();
            let index_of = |id| list.iter().position(|other| Some(*other) == id).map_or(-1, |at| at as i32);
            prop_assert_eq!(span(&arrays.order_ids_flat, &arrays.ds_order_offsets, local), &list);
            let parents = list.iter().map(|id| index_of(parent(id))).collect_vec();
            prop_assert_eq!(span(&arrays.parent_local_idx_flat, &arrays.ds_order_offsets, local), parents);
            let row_orders = members.iter().map(|(_, id)| index_of(Some(*id))).collect_vec();
            prop_assert_eq!(span(&arrays.row_order_local_idx, &arrays.ds_row_offsets, local), row_orders);

            let keys = span(&arrays.ht_keys_flat, &arrays.ht_offsets, local);
            let values = span(&arrays.ht_vals_flat, &arrays.ht_offsets, local);
            for id in -1..41 {
                let mut slots = (0..).map(|step| (mix64(id) as usize % keys.len() + step) % keys.len());
                let found = slots.find(|slot| values[*slot] == -1 || keys[*slot] == id).unwrap();
                prop_assert_eq!(values[found], index_of(Some(id)));
            }
            missing.extend(list.iter().filter(|id| known(**id).is_none()).map(|id| (*day, *id)));
        }
        prop_assert_eq!(batch.missing.iter().copied().sorted().collect_vec(), Vec::from_iter(missing));

        let tagged = batch.row_frames().exactly_one().ok().unwrap().unwrap();
        prop_assert_eq!(column(&tagged, "ping_id"), oppsets.values().flatten().map(|(ping, _)| Some(*ping)).collect_vec());
        let features = batch.feature_frames(&[Arc::new(arrow::datatypes::Field::new("qty", arrow::datatypes::DataType::Int64, true))]).unwrap();
        let quantities = features.iter().flat_map(|frame| column(frame, "qty")).collect_vec();
        prop_assert_eq!(quantities, arrays.order_ids_flat.iter().map(|id| known(*id)?.3).collect_vec());
    }

    #[test]
    fn no_cut_has_a_smaller_largest_batch(sizes in prop::collection::vec(1_u64..20, 0..9), count in 1_usize..6) {
        let ranges = cut(&sizes, count);
        prop_assert_eq!(ranges.iter().cloned().flatten().collect_vec(), (0..sizes.len()).collect_vec());
        prop_assert_eq!((ranges.len(), ranges.iter().filter(|range| !range.is_empty()).count()), (count, count.min(sizes.len())));
        let largest = |ends: Vec<usize>| {
            [0].into_iter().chain(ends).chain([sizes.len()]).tuple_windows().map(|(a, b)| sizes[a..b].iter().sum::<u64>()).max()
        };
        let best = (0..=sizes.len()).combinations_with_replacement(count - 1).map(largest).min().unwrap();
        prop_assert_eq!(largest(ranges.iter().map(|range| range.end).collect()), best);
    }
}

#[test]
fn the_hash_is_frozen() {
    assert_eq!([0, 1, -1].map(mix64), [0, 0x5692_161d_100b_05e5, 0xb4d0_55fc_f2cb_bd7b]);
}

#[test]
fn a_long_chain_is_walked_once_however_many_rows_name_it() {
    const LENGTH: i64 = 300_000;
    let orders = (0..LENGTH).map(|id| (id, Some(id - 1), Some(id as i32), None)).collect_vec();
    let batch = index(&(0..LENGTH).rev().map(|id| (0, "A", id)).collect_vec(), &orders, &Extras::default()).unwrap();
    assert!(batch.arrays.parent_local_idx_flat.iter().copied().eq(-1..LENGTH as i32 - 1));

    let frames: Vec<_> = batch.row_frames().try_collect().unwrap();
    let rows = concat_batches(frames[0].schema_ref(), &frames).unwrap();
    assert!(
        frames.len() > 1 && rows["local_row"].as_primitive::<Int32Type>().values().iter().copied().eq(0..LENGTH as i32)
    );
}

#[test]
fn a_cycle_is_refused_only_if_an_oppset_reaches_it() {
    let orders = [(1, 2), (2, 3), (3, 2), (4, 4)].map(|(id, parent)| (id, Some(parent), Some(0), None));
    assert_eq!(index(&[(0, "A", 4)], &orders, &Extras::default()).unwrap().arrays.order_ids_flat, [4]);
    let refusal = index(&[(0, "A", 4), (0, "A", 1)], &orders, &Extras::default()).unwrap_err().to_string();
    assert!(refusal.starts_with("o.csv, line 2: order 2 on 1970-01-01 is its own ancestor"), "{refusal}");
}

#[test]
fn two_rows_of_an_order_may_differ_in_no_column() {
    for (other, column) in [
        ((7, None, Some(0), None), "parent_id"),
        ((7, Some(1), Some(2), None), "level"),
        ((7, Some(1), Some(0), Some(5)), "qty"),
    ] {
        let refusal = day(&[(7, Some(1), Some(0), None), other], &Extras::default()).err().unwrap().to_string();
        assert!(
            refusal.starts_with(&format!(
                "o.csv, line 2: order 7 on 1970-01-01 has another {column} than at o.csv, line 1"
            ))
        );
    }
}

#[test]
fn stored_arrays_are_aligned_and_both_forms_read_back() {
    let batch = index(&[(0, "A", 5), (0, "B", -1), (0, "B", i64::MAX)], &[], &Extras::default()).unwrap();
    for compress in [false, true] {
        let bytes = npz::write(&batch.arrays, compress).unwrap();
        assert_eq!(npz::read_order_ids("x", Cursor::new(&bytes), 3).unwrap(), [5, -1, i64::MAX]);
        assert!(npz::read_order_ids("x", Cursor::new(&bytes), 2).is_err());
    }
    let bytes = npz::write(&batch.arrays, false).unwrap();
    let starts = bytes.windows(6).positions(|window| window == b"\x93NUMPY").collect_vec();
    assert!(
        starts.len() == 8 && starts.iter().all(|start| start % 64 == 0 && (10 + bytes[start + 8]).is_multiple_of(64))
    );
}
