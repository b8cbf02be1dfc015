//! Parquet.

use std::sync::Arc;

use arrow::array::{
    DictionaryArray, Int32Array, Int64Array, IntervalYearMonthArray, ListArray, ListBuilder, RecordBatch, StringArray,
    StringBuilder,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field};
use parquet::data_type::ByteArrayType;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::files::{
    assert_refused, assert_survives_damage, batch, load, open, parquet, parquet_with, read, row_count, texts,
};
use crate::ReadOptions;
use crate::limits::{CHUNK_ROWS, MAX_PARQUET_DEPTH};

#[test]
fn rows_are_numbered_across_row_groups() {
    let ids = batch([("id", texts(&["a", "b", "c", "d", ""]))]);
    let file = parquet_with(&ids, WriterProperties::builder().set_max_row_group_row_count(Some(2)).build());
    assert_eq!(open("a.parquet", &file, &ReadOptions::default()).unwrap().total_rows(), Some(5));
    assert_refused(load("a.parquet", file), "a.parquet, row 5, column \"id\": the id is empty");
}

#[test]
fn long_row_group_is_cut_into_chunks() {
    let ids = Arc::new(Int64Array::from_iter_values(0..CHUNK_ROWS as i64 + 1));
    assert_eq!(read("a.parquet", parquet(&batch([("id", ids)]))).unwrap().len(), 2);
}

#[test]
fn long_string_that_a_dictionary_repeats_does_not_swell_a_chunk() {
    let repeated = DictionaryArray::new(Int32Array::from(vec![0; 200]), texts(&[&"x".repeat(100_000)]));
    let file = parquet(&batch([("v", Arc::new(repeated))]));
    assert!(file.len() < 200_000);
    let chunks = read("a.parquet", file).unwrap();
    assert_eq!(row_count(&chunks), 200);
    assert_eq!(chunks[0].batch.column(0).data_type(), &DataType::Utf8);
}

#[test]
fn chunk_holds_only_the_items_of_its_own_lists() {
    let items = Arc::new(StringArray::from(vec!["x".repeat(100_000); 200]));
    let field = Arc::new(Field::new_list_field(DataType::Utf8, true));
    let lists = ListArray::new(field, OffsetBuffer::from_lengths([2; 100]), items, None);
    let reader = open("a.parquet", parquet(&batch([("v", Arc::new(lists))])), &ReadOptions::default()).unwrap();
    let sizes: Vec<_> = reader.map(|chunk| chunk.unwrap().batch.get_array_memory_size()).collect();
    assert!(sizes.len() > 2 && sizes.iter().all(|&size| size < 9 << 20), "{sizes:?}");
}

#[test]
fn column_annotated_as_json_is_json() {
    let schema = parse_message_type("message m { required binary id (UTF8); required binary v (JSON); }").unwrap();
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    for cell in ["a", "[1, 2]"] {
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<ByteArrayType>().write_batch(&[cell.into()], None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    assert_eq!(load("a.parquet", writer.into_inner().unwrap()).unwrap(), [r#"a #0 {"v":[1,2]}"#]);
}

#[test]
fn intervals_are_refused() {
    let file = parquet(&batch([("gap", Arc::new(IntervalYearMonthArray::from(vec![14])))]));
    assert_refused(read("a.parquet", file), "column \"gap\": Parquet intervals are not supported");
}

fn small_table() -> RecordBatch {
    let mut lists = ListBuilder::new(StringBuilder::new());
    lists.extend([Some(vec![Some("x"), None]), None, Some(vec![])]);
    let sizes = Int64Array::from(vec![Some(1), None, Some(1)]);
    batch([("id", texts(&["a", "b", "a"])), ("n", Arc::new(sizes)), ("l", Arc::new(lists.finish()))])
}

#[test]
fn truncated_file_is_refused() {
    let file = parquet(&small_table());
    for length in (0..file.len()).step_by(7) {
        assert_refused(read("a.parquet", &file[..length]), "a.parquet");
    }
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    assert_survives_damage("a.parquet", &parquet(&small_table()));
}

/// A file with no rows and one integer column nested inside `groups` groups, counting the root. `children` and
/// `row_groups` are the counts that the footer claims, already encoded as Thrift bytes.
fn footer_only(groups: u16, children: &[u8], row_groups: &[u8]) -> Vec<u8> {
    let elements = [(groups + 1) as u8 | 0x80, ((groups + 1) >> 7) as u8];
    let group = [b"\x35\x00\x18\x01g\x15", children, b"\0"].concat().repeat(groups.into());
    let leaf = b"\x15\x02\x25\x00\x18\x01v\0";
    let footer = [b"\x15\x02\x19\xfc", &elements[..], &group, leaf, b"\x16\x00\x19\xfc", row_groups, b"\0"].concat();
    [b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat()
}

#[test]
fn counts_in_the_footer_reserve_no_memory() {
    assert!(read("a.parquet", footer_only(1, b"\x02", b"\0")).unwrap().is_empty());
    assert_refused(read("a.parquet", footer_only(1, b"\x02", b"\xff\xff\xff\xff\x07")), "is damaged");
    assert_refused(read("a.parquet", footer_only(1, b"\xfe\xff\xff\xff\x0f", b"\0")), "is damaged");
}

#[test]
fn nesting_is_refused_before_it_fills_the_stack() {
    assert!(read("a.parquet", footer_only(MAX_PARQUET_DEPTH as u16, b"\x02", b"\0")).is_ok());
    assert_refused(read("a.parquet", footer_only(16_000, b"\x02", b"\0")), "limit of 128 levels");
}

#[test]
fn count_in_a_dictionary_reserves_no_memory() {
    let mut file = parquet(&batch([("id", texts(&["a", "b", "c"]))]));
    let count = file.windows(3).position(|header| header == b"\x4c\x15\x06").unwrap() + 2;
    file.splice(count..=count, *b"\xfe\xff\xff\xff\x0f");
    assert_refused(read("a.parquet", file), "claims more values than it holds");
}
