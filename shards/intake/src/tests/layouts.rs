//! Encodings, separators and headers as people save them.

use encoding_rs::WINDOWS_1252;

use super::files::{assert_refused, load};
use super::tables::{table, table_with};
use crate::ReadOptions;

const CLEAN: &str = "name,count,note\nMüller,1,größer\nCafé,2,\n";

#[track_caller]
fn assert_reads_as_clean(bytes: impl AsRef<[u8]>) {
    let read = table("a.csv", &bytes).unwrap();
    let clean = table("a.csv", CLEAN).unwrap();
    assert_eq!((read.schema, read.rows), (clean.schema, clean.rows), "{}", bytes.as_ref().escape_ascii());
}

#[test]
fn encoding_and_line_ends_change_nothing() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}"), CLEAN.replace('\n', "\r\n"), CLEAN.replace('\n', "\r")] {
        assert_reads_as_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_reads_as_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
        assert_reads_as_clean(text);
    }
    let (legacy, ..) = WINDOWS_1252.encode(CLEAN);
    assert_reads_as_clean(&legacy);
    table("a.csv", legacy).unwrap().assert_noted("read as windows-1252");
}

#[test]
fn separator_and_what_stands_above_the_header_change_nothing() {
    for separator in [",", ";", "\t", "|"] {
        for above in ["", "sep=,\n", "Stock\n\n", "Stock,,\n,,\n", "# made by hand\n# a, b, c\n"] {
            assert_reads_as_clean(format!("{above}{CLEAN}").replace(',', separator));
        }
    }
}

#[test]
fn ragged_and_padded_rows_change_nothing() {
    for (clean, saved) in [("\n", ",\n"), (",\n", "\n"), ("\n", "\n\n,,\n"), (",", " , ")] {
        assert_reads_as_clean(CLEAN.replace(clean, saved));
    }
}

#[test]
fn file_that_starts_with_data_has_no_header() {
    let read = table("a.csv", "a,1\nb,2\n").unwrap();
    assert_eq!((read.names(), read.rows.len()), (vec!["column1", "column2"], 2));
    read.assert_noted("--header-row");
    let stated = |line| ReadOptions { header_row: Some(line), ..ReadOptions::default() };
    assert_eq!(table_with("a.csv", "a,1\nb,2\n", &stated(1)).unwrap().names(), ["a", "1"]);
    assert_eq!(table_with("a.csv", "a,b\nc,d\n", &stated(0)).unwrap().rows.len(), 2);
}

#[test]
fn blank_and_repeated_names_are_made_distinct() {
    assert_eq!(table("a.csv", ",a,a\n0,1,2\n").unwrap().names(), ["column1", "a", "a_2"]);
}

#[test]
fn separators_that_fit_equally_need_the_flag() {
    assert_refused(table("a.txt", "a;b|c\nd;e|f\n"), "--delimiter");
    let options = ReadOptions { delimiter: Some('|'), ..ReadOptions::default() };
    assert_eq!(table_with("a.txt", "a;b|c\nd;e|f\n", &options).unwrap().names(), ["a;b", "c"]);
}

#[test]
fn load_trims_unquoted_cells_unless_it_is_of_an_export() {
    assert_eq!(load("a.csv", "op,id,type\n put , a ,lib \nput,\" b\",lib\n").unwrap(), ["a lib", " b lib"]);
    assert_eq!(load("a.csv", "artifact_id,type_tag\n a ,1\n").unwrap(), [" a  #1"]);
}

#[test]
fn padding_does_not_keep_a_column_from_its_type() {
    let read = table("a.csv", "k,n,day,ok\n a,  1,2024-01-01 , true\nb,100, ,false\n").unwrap();
    assert_eq!(read.rows, [" a|1|2024-01-01|true", "b|100|~|false"]);
}
