//! xlsx.

use arrow::datatypes::DataType::*;
use arrow::datatypes::TimeUnit;

use super::files::{assert_refused, assert_survives_damage, gzip, load, zip};
use super::tables::{declaring, table, table_with};
use crate::ReadOptions;

const RELATION: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";

/// Style 1 is a date, style 2 a time, and style 3 a code of five digits.
const STYLES: &str = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/></numFmts>
    <cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="21"/><xf numFmtId="164"/></cellXfs></styleSheet>"#;

/// Builds a sheet's XML from rows whose cells are separated by `|`. `#1` is a number, `@1` a date, `<c…` is raw XML,
/// and anything else is text.
fn sheet(rows: &[&str]) -> String {
    let cell = |cell: &str| match cell.split_at_checked(1) {
        None => "<c/>".to_owned(),
        Some(("#", number)) => format!("<c><v>{number}</v></c>"),
        Some(("@", days)) => format!(r#"<c s="1"><v>{days}</v></c>"#),
        Some(("<", _)) => cell.to_owned(),
        _ => format!(r#"<c t="inlineStr"><is><t xml:space="preserve">{cell}</t></is></c>"#),
    };
    let row = |row: &&str| format!("<row>{}</row>", row.split('|').map(cell).collect::<String>());
    format!("<worksheet><sheetData>{}</sheetData></worksheet>", rows.iter().map(row).collect::<String>())
}

/// Builds an xlsx file. Each sheet is given as its name, its visibility (the `state` attribute) and its rows.
fn workbook(sheets: &[(&str, &str, &[&str])]) -> Vec<u8> {
    let relation = |id: &str, kind: &str, target: &str| {
        format!(r#"<Relationship Id="{id}" Type="{RELATION}/{kind}" Target="{target}"/>"#)
    };
    let mut parts = Vec::new();
    let mut listed = String::new();
    let mut related = String::new();
    for (name, state, rows) in sheets {
        listed += &format!(r#"<sheet name="{name}" state="{state}" r:id="{name}"/>"#);
        related += &relation(name, "worksheet", &format!("worksheets/{name}.xml"));
        parts.push((format!("xl/worksheets/{name}.xml"), sheet(rows)));
    }
    let root = relation("root", "officeDocument", "xl/workbook.xml");
    let shared = [
        ("_rels/.rels", format!("<Relationships>{root}</Relationships>")),
        ("xl/_rels/workbook.xml.rels", format!("<Relationships>{related}</Relationships>")),
        ("xl/workbook.xml", format!(r#"<workbook xmlns:r="{RELATION}"><sheets>{listed}</sheets></workbook>"#)),
        ("xl/styles.xml", STYLES.to_owned()),
        ("xl/sharedStrings.xml", "<sst><si><t>shared</t></si></sst>".to_owned()),
    ];
    parts.extend(shared.map(|(name, text)| (name.to_owned(), text)));
    zip(&parts)
}

fn one_sheet(rows: &[&str]) -> Vec<u8> {
    workbook(&[("Data", "visible", rows)])
}

#[test]
fn cells_keep_the_values_that_the_sheet_shows() {
    let file = one_sheet(&[
        "code|n|sum|day|at|ok|clock",
        r#"007|#1|#0.30000000000000004|@45351|@45351.5|<c t="b"><v>1</v></c>|<c s="2"><v>0.75</v></c>"#,
        r#"<c t="s"><v>0</v></c>|#-2|#1.5E3||@45352"#,
    ]);
    for bytes in [gzip(&file), zip(&[("a.xlsx", &file)]), file] {
        let read = table("a", bytes).unwrap();
        let timestamp = Timestamp(TimeUnit::Microsecond, None);
        assert_eq!(read.types(), [Utf8, Int64, Decimal128(38, 1), Date32, timestamp, Boolean, Utf8]);
        let first = "007|1|0.3|2024-02-29|2024-02-29T12:00:00|true|18:00:00";
        assert_eq!(read.rows, [first, "shared|-2|1500.0|~|2024-03-01T00:00:00|~|~"]);
    }
}

#[test]
fn titles_and_margins_are_skipped_and_noted() {
    let read = table("a.xlsx", one_sheet(&["", "|Stock", "", "|part|count", "|a, \"b\"|#1", "", "|c|#2"])).unwrap();
    assert_eq!(read.names(), ["part", "count"]);
    assert_eq!(read.rows, ["a, \"b\"|1", "c|2"]);
    read.assert_noted("skipped above the table: line 2 \"Stock\"");
    read.assert_noted("empty columns skipped before the first: 1");
}

#[test]
fn lines_are_the_sheets_own_rows() {
    let file = one_sheet(&["Two\nlines", "", "k|v", "a\nb|#1", "c|x"]);
    let options = ReadOptions { header_row: Some(3), ..declaring(&[("v", "int")]) };
    assert_refused(table_with("a.xlsx", file, &options), "a.xlsx, line 5, column \"v\"");
}

#[test]
fn decimal_flag_applies_only_to_text_cells() {
    let options = ReadOptions { decimal: Some(','), ..declaring(&[("v", "decimal")]) };
    let read = table_with("a.xlsx", one_sheet(&["v", "#1.234", "1.234"]), &options).unwrap();
    assert_eq!(read.rows, ["1.234", "1234.000"]);
}

#[test]
fn number_is_an_id_without_a_fraction() {
    assert_eq!(load("a.xlsx", one_sheet(&["ID", "#123456789012345"])).unwrap(), ["123456789012345 #0"]);
}

#[test]
fn code_keeps_the_zeros_that_its_format_shows() {
    let read = table("a.xlsx", one_sheet(&["zip", r#"<c s="3"><v>2134</v></c>"#, "#90210"])).unwrap();
    assert_eq!(read.rows, ["02134", "90210"]);
}

#[test]
fn point_in_a_text_cell_may_separate_thousands() {
    let read = table("a.xlsx", one_sheet(&["typed|stored", "1.200|#1.234", "#0.5|#1"])).unwrap();
    assert_eq!(read.types(), [Utf8, Decimal128(38, 3)]);
    read.assert_noted("--decimal");
}

#[test]
fn sheet_must_be_named_when_several_hold_data() {
    let sheets: [(_, _, &[_]); 4] = [
        ("Empty", "visible", &[]),
        ("Lookup", "hidden", &["k", "hidden"]),
        ("May", "visible", &["k", "spring"]),
        ("July", "visible", &["k", "summer"]),
    ];
    table("a.xlsx", workbook(&sheets[..3])).unwrap().assert_noted("read only the sheet \"May\"");
    assert_refused(table("a.xlsx", workbook(&sheets)), "--sheet: \"May\", \"July\"");
    let named = |name: &str| {
        table_with("a.xlsx", workbook(&sheets), &ReadOptions { sheet: Some(name.into()), ..ReadOptions::default() })
    };
    assert_eq!(named("july").unwrap().rows, ["summer"]);
    assert_eq!(named("2").unwrap().rows, ["hidden"]);
    assert!(named("Empty").unwrap().rows.is_empty());
    assert_refused(named("0"), "is none of its sheets");
}

#[test]
fn cells_that_may_have_lost_their_value_are_noted() {
    let rows =
        ["k|v", "a|<c><f>1+1</f><v/></c>", r#"b|<c t="e"><v>#N/A</v></c>"#, "c|#1E16", "d|<c><f>1+1</f><v>2</v></c>"];
    let read = table("a.xlsx", one_sheet(&rows)).unwrap();
    assert_eq!(read.rows, ["a|~", "b|#N/A", "c|10000000000000000", "d|2"]);
    read.assert_noted("without a result, read as empty: 1 (the first on line 2)");
    read.assert_noted("read as text: 1 (the first on line 3)");
    read.assert_noted("does not keep: 1 (the first on line 4)");
}

#[test]
fn misplaced_and_oversized_cells_are_refused() {
    for place in ["A1", "XFE2", "A1048577"] {
        let file = one_sheet(&["k", &format!(r#"<c r="{place}"><v>1</v></c>"#)]);
        assert_refused(table("a.xlsx", file), "cannot read it as an xlsx workbook");
    }
    let options = ReadOptions { max_line_bytes: 1000, ..ReadOptions::default() };
    assert_refused(table_with("a.xlsx", one_sheet(&["k", &"x".repeat(300_000)]), &options), "1000 bytes in one cell");
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    assert_survives_damage("a.xlsx", &one_sheet(&["id|day", "a|@45351"]));
}
