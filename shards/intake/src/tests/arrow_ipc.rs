//! Arrow IPC, as a file and as a stream.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, DictionaryArray, Int32Array, Int64Array, LargeStringArray, ListBuilder, NullArray, RecordBatch, RunArray,
    StringBuilder,
};
use arrow::datatypes::DataType::*;
use arrow::ipc::writer::{FileWriter, StreamWriter};

use super::files::{assert_refused, assert_survives_damage, batch, gzip, load, read, row_count, texts};
use super::tables::table;
use crate::limits::CHUNK_ROWS;

const END_MARKER_BYTES: usize = 8;

fn file(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = FileWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

fn stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

fn ids(cells: &[&str]) -> RecordBatch {
    batch([("id", texts(cells))])
}

fn lists() -> ArrayRef {
    let mut lists = ListBuilder::new(StringBuilder::new());
    lists.extend([Some(vec![Some("x"), None]), None]);
    Arc::new(lists.finish())
}

fn encoded() -> RecordBatch {
    batch([
        ("id", Arc::new(LargeStringArray::from(vec!["007", "b"]))),
        ("d", Arc::new(DictionaryArray::new(Int32Array::from(vec![Some(0), None]), texts(&["k"])))),
        ("r", Arc::new(RunArray::try_new(&Int32Array::from(vec![2]), &texts(&["run"])).unwrap())),
        ("l", lists()),
    ])
}

#[test]
fn file_and_stream_give_the_same_plain_columns() {
    for bytes in [file(&[encoded()]), stream(&[encoded()]), gzip(file(&[encoded()])), gzip(stream(&[encoded()]))] {
        let read = table("a", bytes).unwrap();
        assert_eq!(read.types()[..3], [Utf8, Utf8, Utf8]);
        assert_eq!(read.rows, ["007|k|run|[x, ~]", "b|~|run|~"]);
        assert_eq!(read.notes, "");
    }
}

#[test]
fn rows_are_numbered_across_batches() {
    let batches = [ids(&["a", "b"]), ids(&[]), ids(&["c", ""])];
    for bytes in [file(&batches), stream(&batches)] {
        assert_refused(load("a.arrow", bytes), "a.arrow, row 4, column \"id\": the id is empty");
    }
}

#[test]
fn large_batch_is_cut_into_chunks() {
    let long = batch([("id", Arc::new(Int64Array::from_iter_values(0..CHUNK_ROWS as i64 + 1)))]);
    assert_eq!(read("a", stream(&[long])).unwrap().len(), 2);
    let repeated = DictionaryArray::new(Int32Array::from(vec![0; 200]), texts(&[&"x".repeat(100_000)]));
    assert_eq!(row_count(&read("a", file(&[batch([("v", Arc::new(repeated))])])).unwrap()), 200);
}

#[test]
fn batch_that_could_decode_to_any_size_is_refused() {
    assert_refused(read("a", stream(&[batch([("v", Arc::new(NullArray::new(1 << 29)))])])), "268435456 values");
    let shared = DictionaryArray::new(Int32Array::from(vec![0]), lists());
    assert_refused(read("a", stream(&[batch([("v", Arc::new(shared))])])), "column \"v\": unions, list views");
}

#[test]
fn rows_are_never_lost_in_silence() {
    let whole = file(&[ids(&["a"])]);
    let streamed = stream(&[ids(&["a"])]);
    let unmarked = &streamed[..streamed.len() - END_MARKER_BYTES];
    table("a", unmarked).unwrap().assert_noted("no end marker");
    assert_refused(table("a", &unmarked[..unmarked.len() - 1]), "cut short");
    assert_refused(table("a", streamed.repeat(2)), "more follows the end");
    for length in (8..whole.len()).step_by(7) {
        assert_refused(table("a", &whole[..length]), "Arrow IPC is damaged");
    }
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    assert_survives_damage("a", &file(&[encoded()]));
    assert_survives_damage("a", &stream(&[encoded()]));
}
