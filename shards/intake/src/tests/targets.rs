//! Tests of reading text and JSON files with the column types of an existing table.

use arrow::datatypes::DataType::*;
use arrow::datatypes::{DataType, Field, TimeUnit};

use super::files::assert_refused;
use super::tables::{appended, appended_to, table};
use crate::chunk::json_field;

#[test]
fn header_without_rows_still_gives_a_schema() {
    assert_eq!(table("a.csv", "k,v\n").unwrap().types(), [Utf8, Utf8]);
    assert_eq!(appended("a.csv", "k,v\n", &[("v", Date32)]).unwrap().types(), [Utf8, Date32]);
    assert!(table("a.csv", "").unwrap().names().is_empty());
}

#[test]
fn cells_take_the_type_of_the_targets_column() {
    let target = [("Code", Utf8), ("n", Int64), ("price", Decimal128(10, 2))];
    let csv = appended("a.csv", "code,price,n,extra\n7,1.5,,1\n", &target).unwrap();
    assert_eq!(csv.names(), ["Code", "price", "n", "extra"]);
    assert_eq!(csv.types(), [Utf8, Decimal128(10, 2), Int64, Int64]);
    assert_eq!(csv.rows, ["7|1.50|~|1"]);
    let json = appended("a.jsonl", r#"{"Code":7,"price":"1.5000","n":1e3}"#, &target).unwrap();
    assert_eq!(json.rows, ["7|1.50|1000"]);
    csv.assert_noted("read \"extra\" as integer");
}

#[test]
fn every_flat_type_can_be_a_target() {
    let dictionary = Dictionary(Box::new(Int32), Box::new(Utf8));
    for (kind, cell, shown) in [
        (Int8, "-128", "-128"),
        (UInt16, "65535", "65535"),
        (UInt64, "18446744073709551615", "18446744073709551615"),
        (Float32, "0.1", "0.1"),
        (Float64, "-Infinity", "-inf"),
        (Float64, "1e308", "1e308"),
        (Decimal64(5, 3), "1.234", "1.234"),
        (Decimal256(50, 1), "-2", "-2.0"),
        (Boolean, "No", "false"),
        (Date64, "1969-12-31", "1969-12-31T00:00:00"),
        (Time32(TimeUnit::Second), "9:30 PM", "21:30:00"),
        (
            Timestamp(TimeUnit::Millisecond, Some("+02:00".into())),
            "2024-01-01T00:00:00.5Z",
            "2024-01-01T02:00:00.500+02:00",
        ),
        (LargeUtf8, "007", "007"),
        (Utf8View, "007", "007"),
        (dictionary, "007", "007"),
        (Binary, "00fF", "00ff"),
        (FixedSizeBinary(1), "7f", "7f"),
    ] {
        let read = appended("a.csv", &format!("k,v\na,{cell}\nb,\n"), &[("v", kind.clone())]).unwrap();
        assert_eq!((&read.types()[1], read.rows), (&kind, vec![format!("a|{shown}"), "b|~".to_owned()]));
    }
}

#[test]
fn cell_that_does_not_fit_exactly_is_refused_by_file_line_and_column() {
    for (kind, cell, expected) in [
        (Int64, "1.5", "is not a whole number"),
        (Int64, "007", "would lose its leading zeros"),
        (Int8, "128", "is out of range"),
        (UInt8, "-1", "is out of range"),
        (Decimal128(4, 2), "0.125", "has more decimal places"),
        (Decimal128(4, 2), "100", "is out of range for decimal(4,2)"),
        (Float64, "1e999", "is out of range"),
        (Boolean, "maybe", "is not a boolean"),
        (Date32, "2024-01-01 10:00", "has a time of day"),
        (Timestamp(TimeUnit::Second, None), "2024-01-01 10:00:00.5", "cannot be held exactly"),
        (Timestamp(TimeUnit::Second, None), "2024-01-01 10:00:00Z", "has a time zone"),
        (Timestamp(TimeUnit::Second, Some("UTC".into())), "2024-01-01", "has no time zone"),
        (DataType::new_list(Int64, true), "[1]", "cannot be read from text"),
    ] {
        let read = appended("a.csv", &format!("k,v\na,\nb,{cell}\n"), &[("v", kind)]);
        assert_refused(read, &format!("a.csv, line 3, column \"v\": \"{cell}\" {expected}"));
    }
    assert_refused(appended_to("a.csv", "k,v\na,\n", vec![Field::new("v", Int64, false)]), "allows no nulls");
}

#[test]
fn json_column_takes_any_json_and_nothing_else() {
    let read = |name, text| appended_to(name, text, vec![json_field("v")]);
    assert_eq!(read("a.jsonl", "{\"v\":\"\"}\n{\"v\":1}").unwrap().rows, ["\"\"", "1"]);
    assert_eq!(read("a.csv", "v\n\"[1,2]\"\n").unwrap().rows, ["[1,2]"]);
    assert_refused(read("a.csv", "v\nword\n"), "is not JSON");
}
