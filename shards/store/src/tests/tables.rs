//! Tables: their snapshots, lineage, bounds and expiry.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Date32Array, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{Date32Type, Int64Type};
use futures::TryStreamExt;
use itertools::Itertools;
use object_store::ObjectStoreExt;

use super::loads::artifact;
use super::model::{delete, edge, load, read_columns};
use super::{TINY, World};
use crate::limits::READER_GRACE;
use crate::table::*;
use crate::*;

pub fn column(values: impl arrow::array::Array + 'static) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable([("n", Arc::new(values) as ArrayRef, true)]).unwrap()
}

/// Stores the rows as parts, and returns an uncommitted change that adds those parts to `table`.
pub async fn stage(store: &Store, table: &str, mode: Mode, batch: RecordBatch) -> Result<(TableChange, Uncommitted)> {
    let mut change = TableChange::begin(table, mode, batch.schema())?;
    let files = Uncommitted::new(store);
    let mut writer = PartWriter::new(&files, batch.schema());
    writer.write(batch).await?;
    change.parts = writer.finish().await?;
    let parts = (0..change.parts.len()).collect();
    change.sources.push(PartSource {
        id: "sha256:f".into(),
        of_type: "file",
        edge: "packed_into",
        parts,
        ..PartSource::default()
    });
    Ok((change, files))
}

async fn write(store: &Store, mode: Mode, batch: RecordBatch) -> Result<Logseq> {
    let (change, files) = stage(store, "t", mode, batch).await?;
    change.commit(&files).await
}

pub fn counting(count: i64) -> RecordBatch {
    column(Int64Array::from_iter_values(0..count))
}

pub async fn numbers(store: &Store, mode: Mode, count: i64) -> Result<Logseq> {
    write(store, mode, counting(count)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn every_snapshot_keeps_its_parts_and_no_number_is_reused() {
    let (world, store) = World::new(2, TINY).await;
    assert!(matches!(numbers(&store, Mode::Append, 1).await, Err(StoreError::NotFound(_))));
    for (mode, rows) in
        [(Mode::Create, 6), (Mode::Append, 1), (Mode::Replace, 2), (Mode::Drop, 0), (Mode::CreateOrAppend, 1)]
    {
        numbers(&store, mode, rows).await.unwrap();
    }
    assert!(matches!(numbers(&store, Mode::Create, 1).await, Err(StoreError::Exists(_))));
    assert!(matches!(
        write(&store, Mode::Append, column(StringArray::from(vec!["x"]))).await,
        Err(StoreError::Conflict(_))
    ));
    assert_eq!(world.objects.paths("parts").await.len(), 5);

    let newest = world.open().await.latest().await.unwrap();
    let parts = |at| {
        newest.at(Logseq(at)).unwrap().table("t").map(|table| table.parts.iter().map(|part| part.number).collect_vec())
    };
    assert_eq!(
        (0..=5).map(parts).collect_vec(),
        [None, Some(vec![1, 2]), Some(vec![1, 2, 3]), Some(vec![4]), None, Some(vec![5])]
    );
    let filter = Filter {
        visible_at: Some(Logseq(3)),
        to: Some(["table:t".into(), "part:t:1".into()].into()),
        ..Filter::default()
    };
    let columns = [Column::FromNode, Column::TypeName, Column::ToNode];
    let edges =
        read_columns(&Reader::new(newest, Accelerations::default()), &[Family::Edges], Access::All, &filter, &columns);
    assert_eq!(edges.unwrap(), ["sha256:f|packed_into|part:t:1", "part:t:4|part_of|table:t"]);
    assert_eq!(store.upkeep().verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_may_point_at_lineage_but_not_change_it() {
    let (_world, store) = World::new(2, TINY).await;
    numbers(&store, Mode::Create, 1).await.unwrap();
    for change in [delete("table:t"), edge("part:t:1", "table:t"), edge("table:t", "sha256:f")] {
        assert!(load(&store, &[vec![change]], true).await.unwrap_err().to_string().contains("lineage"));
    }
    load(&store, &[vec![edge("table:t", "report"), edge("part:t:9", "part:t:1"), delete("table:mine")]], true)
        .await
        .unwrap();
    let mut own = store.committer().begin_load("", false).unwrap();
    own.push(artifact("job:nightly", "job")).unwrap();
    own.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn expiry_refuses_and_then_frees_a_replaced_part_and_damage_is_found() {
    let (world, store) = World::new(1, TINY).await;
    numbers(&store, Mode::Create, 1).await.unwrap();
    numbers(&store, Mode::Replace, 1).await.unwrap();
    assert!(
        store
            .contents()
            .of_artifact("part:t:1", Logseq(2))
            .await
            .unwrap()
            .try_next()
            .await
            .unwrap()
            .unwrap()
            .starts_with(b"PAR1")
    );
    store.upkeep().expire(Logseq(2)).await.unwrap();
    let [old, new] =
        [store.snapshot(Logseq(1)).await, store.latest().await].map(|snapshot| snapshot.unwrap().table("t").unwrap());
    assert!(old.check_kept(&old.parts[0]).is_err() && new.check_kept(&new.parts[0]).is_ok());
    assert!(store.contents().of_artifact("part:t:1", Logseq(2)).await.is_err());
    world.wait(READER_GRACE);
    assert_eq!(
        (store.upkeep().sweep(Grace::default()).await.unwrap(), store.upkeep().verify().await.unwrap().problems.len()),
        (1, 0)
    );

    world.objects.put(&new.parts[0].path(), vec![0; new.parts[0].bytes as usize].into()).await.unwrap();
    assert!(matches!(store.contents().read_part(&new.parts[0], 0..4, true).await, Err(StoreError::Damaged { .. })));
    assert_eq!(store.upkeep().verify().await.unwrap().problems.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_part_knows_its_bounds_but_for_floats() {
    let (_world, store) = World::new(1, TINY).await;
    write(&store, Mode::Create, column(Date32Array::from(vec![Some(5), None, Some(-3), Some(0), None]))).await.unwrap();
    let table = store.latest().await.unwrap().table("t").unwrap();
    let bounds = table.bounds("n", &table.parts).unwrap();
    let days = |array: &ArrayRef| array.as_primitive::<Date32Type>().iter().collect_vec();
    assert_eq!((days(&bounds.least), days(&bounds.greatest)), (vec![Some(-3), None], vec![Some(5), None]));

    write(&store, Mode::Replace, column(Float64Array::from(vec![1.0, f64::NAN]))).await.unwrap();
    let table = store.latest().await.unwrap().table("t").unwrap();
    assert!(table.bounds("n", &table.parts).is_none());
}

#[test]
fn rows_fit_a_table_only_where_nothing_is_lost() {
    let table = column(Int64Array::from(vec![0])).schema();
    let fit = |batch: RecordBatch| {
        fit_batch(&batch, &table, "rows", |row| format!("row {row}")).map_err(|error| error.to_string())
    };
    assert_eq!(fit(column(Int32Array::from(vec![7]))).unwrap().column(0).as_primitive::<Int64Type>().values(), &[7]);
    assert_eq!(
        fit(column(Float64Array::from(vec![1.0, 2.5]))).unwrap_err(),
        "row 1: column `n` is Int64, and cannot hold 2.5"
    );
    assert!(fit(column(StringArray::from(vec!["007"]))).unwrap_err().contains("cannot take Utf8"));
    assert!(
        fit(RecordBatch::try_from_iter([("m", Arc::new(Int64Array::from(vec![1])) as ArrayRef)]).unwrap()).is_err()
    );
}
