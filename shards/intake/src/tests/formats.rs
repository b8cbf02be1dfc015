//! Detecting formats, and refusing unsupported ones.

use std::path::Path;

use proptest::prelude::*;

use super::files::{assert_refused, batch, load, open, parquet, read, seeded, sent, texts};
use crate::load::Interpreter;
use crate::{Chunk, Places, ReadOptions, Reader, TableReader};

#[test]
fn content_decides_the_format_whatever_the_name() {
    for name in ["a", "a.txt", "a.csv", "a.TSV"] {
        assert_eq!(load(name, "id,type\na,1\n").unwrap(), ["a #1"]);
        assert_eq!(load(name, "id\ttype\na,b\t1\n").unwrap(), ["a,b #1"]);
        assert_eq!(load(name, "\u{feff}\n {\"id\":\"a\"}").unwrap(), ["a #0"]);
        assert_eq!(load(name, parquet(&batch([("id", texts(&["a"]))]))).unwrap(), ["a #0"]);
    }
    assert_eq!(load("a.csv", "PAR1,id\nx,a\n").unwrap(), [r#"a #0 {"PAR1":"x"}"#]);
}

#[test]
fn file_without_rows_has_no_chunks() {
    for (name, text) in [("a.csv", ""), ("a.csv", "id,type\r\n"), ("a.jsonl", "\n\n"), ("a", "\u{feff}")] {
        assert!(read(name, text).unwrap().is_empty());
    }
    assert!(read("a.parquet", parquet(&batch([("id", texts(&[]))]))).unwrap().is_empty());
}

#[test]
fn unsupported_files_are_refused_by_name() {
    let cases: [(&str, &[u8], &str); 6] = [
        ("a.csv.zst", b"\x28\xb5\x2f\xfd", "zstd is not supported"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "an xls"),
        ("a.csv", b"\xff\xfe\0\0i\0\0\0", "UTF-32"),
        ("a.csv", b"\x89PNG\0\0\0\0", "binary data"),
        ("a.csv", b"<!DOCTYPE html>\n<p>Not found", "HTML"),
        ("a.parquet", b"id\na\n", "does not start as Parquet"),
    ];
    for (name, bytes, expected) in cases {
        assert_refused(read(name, bytes), expected);
    }
}

#[test]
fn missing_file_and_folder_are_the_users_mistake() {
    let folder = tempfile::tempdir().unwrap();
    assert_refused(Reader::open(&folder.path().join("none.csv"), &ReadOptions::default()), "none.csv");
    assert_refused(Reader::open(folder.path(), &ReadOptions::default()), "it is a folder");
}

#[cfg(unix)]
#[test]
fn pipe_is_spooled_so_that_it_can_be_read_twice() {
    use std::io::Write;
    use std::os::fd::AsRawFd;

    let (output, mut input) = std::io::pipe().unwrap();
    input.write_all(b"n\n1\n2\n").unwrap();
    drop(input);
    let path = format!("/dev/fd/{}", output.as_raw_fd());
    let reader = Reader::open(Path::new(&path), &ReadOptions::default()).unwrap();
    assert_eq!(reader.notes(), [format!("{path}: read \"n\" as integer")]);
    assert_eq!(reader.map(|chunk| chunk.unwrap().batch.num_rows()).sum::<usize>(), 2);
}

#[test]
fn nothing_follows_an_error() {
    let mut reader = open("a.jsonl", "{\n{}\n", &ReadOptions::default()).unwrap();
    assert!(reader.next().unwrap().is_err());
    assert!(reader.next().is_none());
}

#[test]
fn place_survives_any_numbers() {
    let at = |places| Chunk { places, ..sent(batch([("id", texts(&["a"]))])) }.place(1);
    assert_eq!(at(Places::Lines(vec![2, 7])), "sent, line 7");
    assert_eq!(at(Places::Lines(vec![])), "sent");
    assert_eq!(at(Places::Rows { before: 10 }), "sent, row 12");
    assert_eq!(at(Places::Rows { before: u64::MAX }), format!("sent, row {}", u64::MAX));
}

#[test]
fn both_halves_can_move_between_threads() {
    fn is_send<T: Send>() {}
    is_send::<Reader>();
    is_send::<TableReader>();
    is_send::<Interpreter>();
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn no_text_causes_a_panic(
        start in r#"(id,x\n|\{"id":|id\tattrs\n)?"#,
        rest in r#"([,\t\n\r"{}:\\é.-]|1|a|"x"|2024-01-01| 10:00:0){0,12}"#,
    ) {
        if let Err(error) = load("a", start + &rest) {
            prop_assert!(error.is_input());
            prop_assert!(!error.to_string().contains(char::is_control));
        }
    }
}
