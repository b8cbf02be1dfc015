//! JSON arrays, and JSON as a typed table.

use arrow::datatypes::DataType::*;

use super::files::{assert_refused, load, read};
use super::tables::{declaring, table, table_with};
use crate::chunk::holds_json;
use crate::limits::{CHUNK_ROWS, MAX_COLUMNS};
use crate::{Places, ReadOptions};

fn column_of(values: &[&str]) -> String {
    values.iter().map(|value| format!("{{\"v\":{value}}}\n")).collect()
}

#[test]
fn columns_come_in_order_of_first_appearance() {
    let read = table("a.jsonl", "{\"b\":1}\n{\"a\":\"x\\ny\",\"b\":null}\n{}").unwrap();
    assert_eq!(read.names(), ["b", "a"]);
    assert_eq!(read.rows, ["1|~", "~|x\ny", "~|~"]);
}

#[test]
fn column_takes_the_type_that_holds_every_value() {
    for (values, kind, rows) in [
        (["1", "-9223372036854775808"], Int64, ["1", "-9223372036854775808"]),
        (["1", "9223372036854775808"], Decimal128(38, 0), ["1", "9223372036854775808"]),
        (["0.1", "25e-3"], Decimal128(38, 3), ["0.100", "0.025"]),
        (["1e300", "0.5"], Float64, ["1e300", "0.5"]),
        (["true", "null"], Boolean, ["true", "~"]),
        (["\"1\"", "\"\""], Utf8, ["1", ""]),
        (["null", "null"], Utf8, ["~", "~"]),
    ] {
        let read = table("a.jsonl", column_of(&values)).unwrap();
        assert!(!holds_json(read.schema.field(0)));
        assert_eq!((read.types(), read.rows), (vec![kind], rows.map(str::to_owned).to_vec()));
    }
}

#[test]
fn nested_mixed_and_oversized_values_stay_json() {
    for values in [["{\"a\": 1.50}", "[1]"], ["1", "\"1\""], ["true", "1"], ["1e999", "1"], [&"9".repeat(40), "1"]] {
        let read = table("a.jsonl", column_of(&values)).unwrap();
        assert!(holds_json(read.schema.field(0)));
        assert_eq!(read.rows, values);
    }
}

#[test]
fn key_first_seen_in_the_last_row_is_in_the_first_chunk() {
    let read = table("a.jsonl", "{}\n".repeat(CHUNK_ROWS) + "{\"late\":1}").unwrap();
    assert_eq!((read.rows[0].as_str(), read.rows.len()), ("~", CHUNK_ROWS + 1));
}

#[test]
fn keys_that_never_repeat_meet_the_column_limit() {
    let text: String = (0..=MAX_COLUMNS).map(|key| format!("{{\"k{key}\":1}}\n")).collect();
    assert_refused(table("a.jsonl", text), "limit of 16384 columns");
    assert_refused(table("a.jsonl", "{\"a\":1,\"a\":2}"), "appears twice");
}

#[test]
fn json_number_has_a_point_whatever_the_strings_beside_it_have() {
    let read = table_with("a.jsonl", column_of(&["1.234", "\"1.234,5\""]), &declaring(&[("v", "decimal")]));
    assert_eq!(read.unwrap().rows, ["1.234", "1234.500"]);
}

#[test]
fn array_and_spread_objects_read_as_lines_do() {
    let expected = load("a.jsonl", "{\"id\":\"a]\\\"\",\"x\":[1]}\n{\"id\":2}").unwrap();
    for text in [
        "[{\"id\":\"a]\\\"\",\"x\":[1]},{\"id\":2}]",
        "\u{feff}[\r\n {\"id\": \"a]\\\"\",\r\n  \"x\": [1]},\r\n {\"id\": 2}\r\n]\r\n",
        "{\n \"id\": \"a]\\\"\",\n \"x\": [1]\n}\n{\n \"id\": 2\n}",
    ] {
        assert_eq!(load("a", text).unwrap(), expected);
    }
    assert_eq!(read("a.json", "[\r\n{},\r{\n},\n{}]").unwrap()[0].places, Places::Lines(vec![2, 3, 5]));
    assert!(table("a.json", "[ ]").unwrap().rows.is_empty());
}

#[test]
fn array_of_arrays_is_a_table_without_a_header() {
    let options = ReadOptions { all_text: true, ..ReadOptions::default() };
    let read = table_with("a.json", "[[1,\"2.50\"],[3.0]]", &options).unwrap();
    assert_eq!((read.names(), read.types()), (vec!["column1", "column2"], vec![Utf8, Utf8]));
    assert_eq!(read.rows, ["1|2.50", "3.0|~"]);
}

#[test]
fn line_limit_bounds_each_element_and_not_the_array() {
    let options = ReadOptions { max_line_bytes: 8, ..ReadOptions::default() };
    assert!(table_with("a.json", "[{\"a\":1},{\"a\":2},{\"a\":3}]", &options).is_ok());
    assert_refused(table_with("a.json", "[{\"a\":1000}]", &options), "longer than the limit of 8");
}

#[test]
fn broken_array_is_refused_with_its_line() {
    for (text, expected) in [
        ("[{},\n{}", "line 2: invalid JSON: the array is never closed"),
        ("[{},\n{\"a\":", "line 2: invalid JSON: the object is never closed"),
        ("[{}\n{}]", "line 2: invalid JSON: a comma"),
        ("[{}]\n[{}]", "line 2: invalid JSON: text follows"),
        ("[{},\n1]", "line 2: a row should start here"),
        ("[{},\n{a:1}]", "line 2: invalid JSON (key must be a string"),
    ] {
        assert_refused(table("a.json", text), expected);
    }
}
