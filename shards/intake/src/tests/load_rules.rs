//! What the columns and flags of a load mean.

use std::sync::Arc;

use arrow::array::Int64Array;

use super::files::{assert_refused, batch, load, load_with, parquet, read, texts};
use crate::IntakeError;
use crate::limits::{MAX_ATTRS_BYTES, MAX_NAME_BYTES};
use crate::load::{Interpreter, LoadOptions};

fn line(json: &str) -> Result<String, IntakeError> {
    load("a.jsonl", json).map(|rows| rows.concat())
}

fn assigning(pairs: &[(&str, &str)]) -> LoadOptions {
    let columns = pairs.iter().map(|&(name, file_column)| (name.to_owned(), file_column.to_owned())).collect();
    LoadOptions { columns, ..LoadOptions::default() }
}

fn commit_by(column: &str) -> LoadOptions {
    LoadOptions { commit_by: Some(column.to_owned()), ..LoadOptions::default() }
}

#[test]
fn one_file_may_mix_artifacts_and_edges() {
    let text = "op,id,from,to,role,type,n\n,a,,,,lib,1\nput,,a,007,left,007,\ndelete,,a,b,,uses,2\ndelete,a,,,,lib,3\n";
    assert_eq!(load("a.csv", text).unwrap(), [r#"a lib {"n":1}"#, "a>007/left #7", "delete a>b/ uses", "delete a #0"]);
}

#[test]
fn row_is_exactly_one_kind() {
    assert_refused(line(r#"{"id":"a","from":"a","to":"b"}"#), "\"id\", as an artifact does, and \"from\"");
    assert_refused(line(r#"{"id":"a","role":"r"}"#), "and \"role\", as an edge does");
    assert_refused(line(r#"{"from":"a","to":null}"#), "has \"from\" but no \"to\"");
    assert_refused(line(r#"{"to":"a"}"#), "has \"to\" but no \"from\"");
    assert_refused(line(r#"{"src":"a","dst":"b"}"#), "its columns are \"dst\", \"src\"");
    assert_eq!(line(r#"{"id":"a","from":null,"role":""}"#).unwrap(), "a #0");
}

#[test]
fn ids_are_exact_text_or_integers() {
    assert_eq!(
        line(r#"{"from":123456789012345678901234567890,"to":" \u00e9 "}"#).unwrap(),
        "123456789012345678901234567890> é / #0"
    );
    for id in ["1.0", "1e3", "true", "[1]"] {
        assert_refused(line(&format!(r#"{{"id":{id}}}"#)), "column \"id\": the value");
    }
    assert_refused(line(r#"{"id":""}"#), "the id is empty");
}

#[test]
fn digits_are_always_a_tag_and_must_fit() {
    let typed = |value: &str| line(&format!(r#"{{"id":"a","type":{value}}}"#));
    assert_eq!(typed("4294967295").unwrap(), "a #4294967295");
    assert_eq!(typed("\"042\"").unwrap(), "a #42");
    assert_eq!(typed("\"1.5\"").unwrap(), "a 1.5");
    for value in ["4294967296", "\"4294967296\"", "-1", "1.5", "\"\"", "true"] {
        assert_refused(typed(value), "line 1, column \"type\"");
    }
    assert_refused(load("a.csv", "id,type\na,7.0\n"), "\"7.0\" is not a type");
    let negative = batch([("id", texts(&["a"])), ("type", Arc::new(Int64Array::from(vec![-1])))]);
    assert_refused(load("a.parquet", parquet(&negative)), "\"-1\" is not a type");
}

#[test]
fn default_type_serves_rows_without_one() {
    let options = LoadOptions { default_type: Some("lib".to_owned()), ..LoadOptions::default() };
    assert_eq!(load_with(&[("a.csv", b"id,type\na,\nb,3\n")], &options).unwrap(), ["a lib", "b #3"]);
}

#[test]
fn unknown_op_is_refused() {
    assert_refused(line(r#"{"id":"a","op":"upsert"}"#), "column \"op\": \"upsert\" is neither put nor delete");
}

#[test]
fn nulls_are_left_out_but_an_empty_json_string_is_a_value() {
    assert_eq!(line(r#"{"id":"a","x":null,"y":"","z":[null]}"#).unwrap(), r#"a #0 {"y":"","z":[null]}"#);
    assert_eq!(load("a.csv", "id,x,y\na,,\"\"\n").unwrap(), ["a #0"]);
}

#[test]
fn attrs_object_merges_with_the_other_columns() {
    assert_eq!(line(r#"{"id":"a","b":2,"attrs":{"c":null,"a":1,"b":2}}"#).unwrap(), r#"a #0 {"a":1,"b":2,"c":null}"#);
    assert_eq!(load("a.csv", "id,attrs,b\na,\"{\"\"c\"\": 1}\",x\n").unwrap(), [r#"a #0 {"b":"x","c":1}"#]);
    assert_eq!(line(r#"{"id":"a","attrs":{ }}"#).unwrap(), "a #0");
    assert_refused(line(r#"{"id":"a","b":2,"attrs":{"b":3}}"#), "the key \"b\" is also a column");
    assert_refused(line(r#"{"id":"a","attrs":[1]}"#), "is not a JSON object");
    assert_refused(load("a.csv", "id,attrs\na,{oops}\n"), "line 2, column \"attrs\": invalid JSON");
}

#[test]
fn name_limit_is_exact() {
    for template in
        [r#"{"id":"@"}"#, r#"{"from":1,"to":"@"}"#, r#"{"from":1,"to":2,"role":"@"}"#, r#"{"id":1,"type":"@"}"#]
    {
        assert!(line(&template.replace('@', &"x".repeat(MAX_NAME_BYTES))).is_ok());
        assert_refused(line(&template.replace('@', &"x".repeat(MAX_NAME_BYTES + 1))), "4 KiB");
    }
}

#[test]
fn attrs_limit_is_exact_and_counts_canonical_text() {
    let room = MAX_ATTRS_BYTES - r#"{"a":1,"v":""}"#.len();
    for template in
        [r#"{"id":1,"a":1,"v":"@"}"#, r#"{"id":1,"attrs":{"a": 1, "v": "@"}}"#, r#"{"id":1,"a":1,"attrs":{"v":"@"}}"#]
    {
        assert!(line(&template.replace('@', &"x".repeat(room))).is_ok());
        assert_refused(line(&template.replace('@', &"x".repeat(room + 1))), "1 MiB");
    }
}

#[test]
fn letter_case_is_forgiven_only_in_a_header() {
    assert_eq!(load("a.csv", "ID, Op ,Size\n1.10,put,1\n").unwrap(), [r#"1.10 #0 {"Size":1}"#]);
    assert_eq!(line(r#"{"id":"a","Type":"x"}"#).unwrap(), r#"a #0 {"Type":"x"}"#);
}

#[test]
fn commit_starts_wherever_the_value_changes_across_files_and_formats() {
    let typed = parquet(&batch([("c", Arc::new(Int64Array::from(vec![2, 2, 1]))), ("id", texts(&["d", "e", "f"]))]));
    let files: [(_, &[u8]); 3] =
        [("a.csv", b"c,id\n1,a\n1,b\n2,c\n"), ("b.parquet", &typed), ("c.jsonl", br#"{"c":1,"id":"g"}"#)];
    let expected = ["* a #0", "b #0", "* c #0", "d #0", "e #0", "* f #0", "g #0"];
    assert_eq!(load_with(&files, &commit_by("c")).unwrap(), expected);
}

#[test]
fn commit_by_needs_a_value_in_every_row() {
    assert_refused(load_with(&[("a.csv", b"c,id\n1,a\n,b\n")], &commit_by("c")), "line 3, column \"c\": --commit-by");
    assert_refused(load_with(&[("a.csv", b"id\na\n")], &commit_by("c")), "its columns are \"id\"");
}

#[test]
fn only_the_first_row_starts_a_commit_by_default() {
    let chunk = &read("a.csv", "id\na\nb\n").unwrap()[0];
    let mut interpreter = Interpreter::new(LoadOptions::default()).unwrap();
    let mut starts = Vec::new();
    for _ in 0..2 {
        let note = |row: crate::load::LoadRow| {
            starts.push((row.row, row.starts_commit));
            Ok::<_, IntakeError>(())
        };
        interpreter.interpret(chunk, note).unwrap();
    }
    assert_eq!(starts, [(0, true), (1, false), (0, false), (1, false)]);
}

#[test]
fn assigned_column_turns_the_usual_one_into_an_attribute() {
    let options = assigning(&[("id", "sku")]);
    assert_eq!(load_with(&[("a.csv", b"id,sku\nx,1.10\n")], &options).unwrap(), [r#"1.10 #0 {"id":"x"}"#]);
    assert_refused(load_with(&[("a.csv", b"id,sku\nx,\n")], &options), "needs a value in \"sku\"");
    let swapped = assigning(&[("from", "to"), ("to", "from")]);
    assert_eq!(load_with(&[("a.csv", b"from,to\na,b\n")], &swapped).unwrap(), ["b>a/ #0"]);
}

#[test]
fn file_or_line_without_the_assigned_column_uses_the_usual_one() {
    let options = assigning(&[("type", "rel")]);
    let lines = b"{\"id\":\"b\",\"type\":\"x\"}\n{\"id\":\"c\",\"type\":\"x\",\"rel\":\"y\"}";
    let rows = load_with(&[("a.csv", b"id,type\na,x\n"), ("b.jsonl", lines)], &options).unwrap();
    assert_eq!(rows, ["a x", "b x", r#"c y {"type":"x"}"#]);
}

#[test]
fn assigned_column_that_no_file_has_is_refused() {
    assert_refused(load_with(&[("a.csv", b"id,rel\na,x\n")], &assigning(&[("type", "rell")])), "no file has");
    assert!(load_with(&[("a.csv", b"id,rel\n")], &assigning(&[("type", "rel")])).is_ok());
}

#[test]
fn senseless_options_are_refused_before_any_file() {
    assert_refused(Interpreter::new(assigning(&[("src", "from")])), "\"src\" is not a load column");
    assert_refused(Interpreter::new(assigning(&[("id", "a"), ("id", "b")])), "assigned twice");
    let options = LoadOptions { default_type: Some("4294967296".to_owned()), ..LoadOptions::default() };
    assert_refused(Interpreter::new(options), "--type");
}
