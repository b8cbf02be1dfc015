//! CSV and TSV.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, TimeUnit};
use proptest::prelude::*;

use super::files::{assert_refused, load, open, read, read_with, row_count, seeded};
use crate::limits::{CHUNK_BYTES, CHUNK_ROWS, MAX_COLUMNS};
use crate::{Places, ReadOptions, Reader};

fn type_of(cells: &[&str]) -> DataType {
    let rows: String = cells.iter().map(|cell| format!("x,{cell}\n")).collect();
    read("a.csv", format!("k,v\n{rows}")).unwrap()[0].batch.column(1).data_type().clone()
}

#[test]
fn column_is_typed_when_every_cell_is_plainly_that() {
    assert_eq!(type_of(&["1", "", "-9223372036854775808"]), DataType::Int64);
    assert_eq!(type_of(&["1", "9223372036854775808"]), DataType::Decimal128(38, 0));
    assert_eq!(type_of(&["1", "-0.25", "2.5"]), DataType::Decimal128(38, 2));
    assert_eq!(type_of(&["true", "FALSE"]), DataType::Boolean);
    assert_eq!(type_of(&["2024-02-29"]), DataType::Date32);
    assert_eq!(type_of(&["9999-12-31 23:59:59"]), DataType::Timestamp(TimeUnit::Microsecond, None));
    assert_eq!(
        type_of(&["2024-01-01T00:00:00.1234567Z"]),
        DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into()))
    );
}

#[test]
fn column_stays_text_when_any_cell_is_in_doubt() {
    let long = "9".repeat(38);
    for odd in ["007", "+1", "-0", "1e5", "1.", ".5", "\" 1\"", "1.2.3", "NaN", "true", &(long.clone() + "9")] {
        assert_eq!(type_of(&["1", odd]), DataType::Utf8, "{odd}");
    }
    for cells in [
        ["", ""],
        [&long, "0.5"],
        ["2024-01-01", "2023-02-29"],
        ["2024-01-01", "2024-01-01 00:00:00"],
        ["2024-01-01 00:00:00", "2024-01-01 00:00:00Z"],
        ["2024-01-01 00:00:00", "2016-12-31 23:59:60"],
        ["9999-01-01 00:00:00", "2024-01-01 00:00:00.000000001"],
    ] {
        assert_eq!(type_of(&cells), DataType::Utf8, "{cells:?}");
    }
}

#[test]
fn typed_cells_keep_their_values() {
    let text = "id,b,d,n,p,t\n007,True,1969-12-31,9007199254740993,-0.5,2024-01-01 00:30:00.25+01:00\n7,,,,12.25,\n";
    let first = r#"007 #0 {"b":true,"d":"1969-12-31","n":9007199254740993,"p":"-0.50","t":"2023-12-31T23:30:00.250Z"}"#;
    assert_eq!(load("a.csv", text).unwrap(), [first, r#"7 #0 {"p":"12.25"}"#]);
}

#[test]
fn last_cell_of_a_long_file_decides_the_type_of_the_first_chunk() {
    let chunks = read("a.csv", format!("n\n{}007\n", "1\n".repeat(CHUNK_ROWS))).unwrap();
    assert_eq!(chunks.len(), 2);
    assert_eq!(chunks[0].batch.column(0).data_type(), &DataType::Utf8);
    assert_eq!(chunks[1].places, Places::Lines(vec![CHUNK_ROWS as u64 + 2]));
}

#[test]
fn lines_are_counted_through_blanks_and_quoted_breaks() {
    let chunks = read("a.csv", "\u{feff}\r\nk,v\r\n\r\na,\"x\r\n\r\ny\"\r\n,\r\nb,z").unwrap();
    assert_eq!(chunks[0].places, Places::Lines(vec![4, 8]));
    assert_eq!(chunks[0].batch.column(1).as_string::<i32>().value(0), "x\r\n\r\ny");
}

#[test]
fn notes_say_what_was_inferred_and_skipped() {
    let options = ReadOptions { text_columns: vec!["id".to_owned()], ..ReadOptions::default() };
    let reader = open("a.csv", "ID\tn\tok\n1\t1\ttrue\n\"\"\t\t\n", &options).unwrap();
    let notes: Vec<_> = reader.notes().iter().map(|note| note.split_once("a.csv: ").unwrap().1).collect();
    let skipped = "rows skipped because every cell is empty: 1 (the first on line 3)";
    assert_eq!(notes, ["split at tabs", r#"read "n" as integer, "ok" as boolean"#, skipped]);
    assert_eq!(reader.total_rows(), Some(1));
}

#[test]
fn broken_rows_are_refused_with_their_line() {
    for (text, expected) in [
        ("k,v\na,1,2\n", "line 2: the row has 3 cells"),
        ("k,v\na,\"1\nb,2\n", "line 2: cell 2 opens a quote that is never closed"),
        ("k,v\n\"a\"b,1\n", "line 2: cell 1 has text after its closing quote"),
    ] {
        assert_refused(read("a.csv", text), expected);
    }
    assert_refused(read("a.csv", "k,".repeat(MAX_COLUMNS) + "k"), "16384 columns");
}

#[test]
fn line_limit_is_exact_and_covers_quoted_breaks() {
    let options = ReadOptions { max_line_bytes: 4, ..ReadOptions::default() };
    assert!(read_with("a.csv", "k\r\nabcd\r\n", &options).is_ok());
    assert_refused(read_with("a.csv", "k\nabcde\n", &options), "line 2: the line is longer than the limit of 4");
    assert_refused(read_with("a.csv", "k\n\"a\nb\nc\nd\"\n", &options), "line 2: the row is longer");
    assert!(read_with("a.csv", "k\na\n", &ReadOptions { max_line_bytes: usize::MAX, ..options }).is_ok());
}

#[test]
fn long_line_is_a_chunk_of_its_own() {
    let chunks = read("a.csv", format!("k\na\n{}\nb\n", "x".repeat(CHUNK_BYTES + 1))).unwrap();
    assert_eq!((chunks.len(), row_count(&chunks)), (3, 3));
}

#[test]
fn empty_cells_count_towards_the_size_of_a_chunk() {
    let header: Vec<_> = (0..200).map(|column| format!("c{column}")).collect();
    let text =
        format!("{}\n{}\n{}", header.join(","), ["1.5"; 200].join(","), format!("1{}\n", ",".repeat(199)).repeat(3000));
    assert_eq!(row_count(&read("a.csv", text).unwrap()), 3001);
}

#[test]
fn file_that_shrinks_between_the_passes_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "k\n".to_owned() + &format!("{}\n", "x".repeat(999)).repeat(1000)).unwrap();
    let reader = Reader::open(file.path(), &ReadOptions::default()).unwrap();
    file.as_file().set_len(500_002).unwrap();
    assert_refused(reader.collect::<Result<Vec<_>, _>>(), "changed while it was being read");
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn quoted_cells_come_back_unchanged(cells in prop::collection::vec("[a \",\t\r\né]{1,6}", 1..6), tabs: bool) {
        let delimiter = if tabs { '\t' } else { ',' };
        let rows: String = cells.iter().map(|cell| format!("\"{}\"{delimiter}x\r\n", cell.replace('"', "\"\""))).collect();
        let chunks = read("a", format!("k{delimiter}v\n{rows}")).unwrap();
        prop_assert_eq!(chunks[0].batch.column(0).as_string::<i32>().iter().flatten().collect::<Vec<_>>(), cells);
    }
}
