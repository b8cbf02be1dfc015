//! Files read back as the same rows, and the same rows give the same bytes.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, TimeUnit};
use arrow::ipc::reader::StreamReader;
use bytes::Bytes;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::samples::{ROWS, every_type};
use super::{bytes_of, single, text_of, written};
use crate::{Format, Output};

fn read(format: Format, bytes: Vec<u8>) -> RecordBatch {
    let reader: Box<dyn RecordBatchReader> = match format {
        Format::Parquet => {
            Box::new(ParquetRecordBatchReaderBuilder::try_new(Bytes::from(bytes)).unwrap().build().unwrap())
        }
        _ => Box::new(StreamReader::try_new(std::io::Cursor::new(bytes), None).unwrap()),
    };
    let schema = reader.schema();
    concat_batches(&schema, &reader.map(Result::unwrap).collect::<Vec<_>>()).unwrap()
}

fn cut(batch: &RecordBatch, rows: usize) -> Vec<RecordBatch> {
    let starts = (0..batch.num_rows()).step_by(rows);
    starts.flat_map(|start| [batch.slice(start, 0), batch.slice(start, rows.min(batch.num_rows() - start))]).collect()
}

#[test]
fn every_type_reads_back_with_the_same_values() {
    let all = every_type();
    for format in [Format::Parquet, Format::Arrow] {
        for column in 0..all.num_columns() {
            let batch = all.project(&[column]).unwrap();
            let back = read(format, bytes_of(format, &batch));
            let data_type = batch.column(0).data_type();
            // A union is read back as JSON text. Compare it as JSON Lines, the only format that prints that text in the
            // same way as the original values.
            let view = if matches!(data_type, DataType::Union(..)) { Format::Jsonl } else { Format::Csv };
            assert_eq!(text_of(view, &back), text_of(view, &batch), "{data_type} in {format}");
        }
    }
}

#[test]
fn parquet_holds_seconds_as_milliseconds_or_refuses_them() {
    let back = read(Format::Parquet, bytes_of(Format::Parquet, &single(TimestampSecondArray::from(vec![2]))));
    assert_eq!(back.column(0).data_type(), &DataType::Timestamp(TimeUnit::Millisecond, None));

    let folder = tempfile::tempdir().unwrap();
    let far = single(TimestampSecondArray::from(vec![i64::MAX]));
    let mut output = Output::open(Format::Parquet, Some(&folder.path().join("out")), far.schema()).unwrap();
    assert!(output.write(&far).and_then(|()| output.finish()).is_err());
}

#[test]
fn empty_result_keeps_its_schema() {
    let schema = single(Int64Array::from(vec![1])).schema();
    for format in [Format::Parquet, Format::Arrow] {
        assert_eq!(read(format, written(format, schema.clone(), &[])), RecordBatch::new_empty(schema.clone()));
    }
}

#[test]
fn slicing_changes_no_byte_for_any_type() {
    let batch = every_type();
    for format in Format::ALL {
        for rows in 1..ROWS {
            assert!(written(format, batch.schema(), &cut(&batch, rows)) == bytes_of(format, &batch), "{format}");
        }
    }
}

#[test]
fn batching_changes_no_byte_across_chunks_and_pages() {
    let batch = single(StringArray::from_iter((0..17_000).map(|n| (n % 7 > 0).then(|| format!("row {n}")))));
    for format in Format::ALL {
        let whole = bytes_of(format, &batch);
        for rows in [37, 8193] {
            assert!(written(format, batch.schema(), &cut(&batch, rows)) == whole, "{format}");
        }
    }
}

#[test]
fn wide_rows_are_cut_by_their_bytes_and_not_by_their_batches() {
    let batch = single(BinaryArray::from_iter_values((0..20).map(|n| vec![n; 1 << 20])));
    for format in [Format::Parquet, Format::Arrow] {
        let whole = bytes_of(format, &batch);
        assert!(written(format, batch.schema(), &cut(&batch, 3)) == whole);
        assert!(read(format, whole) == batch);
    }
    let stream = std::io::Cursor::new(bytes_of(Format::Arrow, &batch));
    assert_eq!(StreamReader::try_new(stream, None).unwrap().count(), 3);
}

#[test]
fn what_lies_under_a_null_changes_no_byte() {
    let with_junk = |junk: u8| {
        let nulls = || Some(NullBuffer::from(vec![true, false]));
        let offsets = || OffsetBuffer::from_lengths([1, junk.into()]);
        let items = Arc::new(UInt8Array::from(vec![1; 1 + usize::from(junk)]));
        let columns: [(_, ArrayRef); 4] = [
            ("n", Arc::new(UInt8Array::new(vec![1, junk].into(), nulls()))),
            ("b", Arc::new(BooleanArray::new(vec![true, junk > 0].into(), nulls()))),
            ("s", Arc::new(StringArray::new(offsets(), b"abcdef".to_vec().into(), nulls()))),
            (
                "l",
                Arc::new(ListArray::new(
                    Arc::new(Field::new_list_field(DataType::UInt8, true)),
                    offsets(),
                    items,
                    nulls(),
                )),
            ),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    for format in Format::ALL {
        assert_eq!(bytes_of(format, &with_junk(0)), bytes_of(format, &with_junk(3)), "{format}");
    }
}

#[test]
fn rows_without_columns_do_not_panic() {
    let batch = every_type().project(&[]).unwrap();
    assert_eq!(text_of(Format::Jsonl, &batch), "{}\n".repeat(ROWS));
    assert_eq!(read(Format::Arrow, bytes_of(Format::Arrow, &batch)).num_rows(), ROWS);
    bytes_of(Format::Table, &batch);
    bytes_of(Format::Csv, &batch);
}
