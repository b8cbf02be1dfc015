//! `report.xlsx`, read back as a spreadsheet would.

use std::io::{self, Cursor, Write};

use calamine::{Data, Reader, Xlsx};

use super::ledger::{Row, input, net, reports, reports_with};
use crate::{Report, ReportError, ReportOptions};

const SPLIT: [Row; 5] =
    [(10_000, 20_000, "INV1"), (-6050, 20_001, "INV1"), (7, 20_002, ""), (-7, 20_003, ""), (1, 20_004, "")];

fn open(bytes: &[u8]) -> Xlsx<Cursor<&[u8]>> {
    Xlsx::new(Cursor::new(bytes)).unwrap()
}

fn cells(bytes: &[u8], sheet: &str) -> Vec<Vec<Data>> {
    open(bytes).worksheet_range(sheet).unwrap().rows().map(<[Data]>::to_vec).collect()
}

fn lines(bytes: &[u8], sheet: &str) -> Vec<String> {
    let line = |row: Vec<Data>| row.iter().map(Data::to_string).collect::<Vec<_>>().join("|");
    cells(bytes, sheet).into_iter().map(line).collect()
}

fn text(text: &str) -> Data {
    Data::String(text.into())
}

#[test]
fn a_split_row_shows_each_share() {
    let (book, _) = reports(&SPLIT);
    let rows = [
        "File|Line|amount|day|<memo>|Allocated|Part|Status|Group|Reason|Origin|Id",
        "june.csv|2|100|45569|INV1|60.5|1 of 2|Matched|0||flow|0",
        "june.csv|2|100|45569|INV1|39.5|2 of 2|Open|3||residual|0",
        "june.csv|3|-60.5|45570|INV1|-60.5||Matched|0||flow|1",
        "june.csv|4|0.07|45571||0.07||Matched|1|=same <amount>|exact|2",
        "june.csv|5|-0.07|45572||-0.07||Matched|1|=same <amount>|exact|3",
        "june.csv|6|0.01|45573||0.01||Written off|2||rounding|4",
    ];
    assert_eq!(lines(&book, "Rows"), rows);
    assert_eq!(lines(&book, "Open items")[1..], ["june.csv|2|100|45569|INV1|39.5|3|0"]);
    assert!(matches!(cells(&book, "Rows")[1][..4], [_, _, Data::Float(_), Data::DateTime(_)]));
}

#[test]
fn the_summary_has_each_status_and_stage() {
    let summary = lines(&reports(&SPLIT).0, "Summary");
    for line in ["Open|1|1|39.5|39.5|0.246", "All rows|4|5|160.65|39.51|1", "flow|1|2|121|0|0.753"] {
        assert!(summary.iter().any(|found| found == line), "{line} in {summary:#?}");
    }
}

#[test]
fn sheets_split_at_the_limit_and_not_before() {
    let book = |sheet_rows| reports_with(&SPLIT, &ReportOptions { sheet_rows }, 2).0;
    assert_eq!(open(&book(6)).sheet_names(), ["Summary", "Rows", "Open items"]);
    let whole = lines(&book(6), "Rows");
    let split = book(4);
    assert_eq!(open(&split).sheet_names(), ["Summary", "Rows", "Rows 2", "Open items"]);
    assert_eq!(lines(&split, "Rows"), whole[..5]);
    assert_eq!(lines(&split, "Rows 2"), [&whole[..1], &whole[5..]].concat());
}

#[test]
fn text_stays_text() {
    let memos = ["=1+1", "@SUM(A1)", "007", " <a>&amp; ", "a\u{0}\u{1b}\r\nb", "_x0041_", "https://example.com"];
    let (book, _) = reports(&memos.map(|memo| (500, 0, memo)));
    assert_eq!(cells(&book, "Rows")[1..].iter().map(|row| row[4].clone()).collect::<Vec<_>>(), memos.map(text));
    for sheet in open(&book).sheet_names() {
        assert!(open(&book).worksheet_formula(&sheet).unwrap().is_empty());
    }
}

#[test]
fn what_a_spreadsheet_would_round_or_misdate_is_text() {
    let rows = [(999_999_999_999_999, -25_508, ""), (1_000_000_000_000_001, -25_509, ""), (i64::MIN, i32::MAX, "")];
    let rows = cells(&reports(&rows).0, "Rows");
    assert!(matches!(rows[1][2..4], [Data::Float(9_999_999_999_999.99), Data::DateTime(_)]));
    assert_eq!(rows[2][2..4], [text("10,000,000,000,000.01"), text("1900-02-28")]);
    assert_eq!(rows[3][2..4], [text("-92,233,720,368,547,758.08"), text("2147483647 days from 1970-01-01")]);
}

#[test]
fn an_overlong_text_is_kept_whole_in_pieces() {
    let fits = "é".repeat(32_767);
    let overlong = "🧾".repeat(40_000);
    let (book, _) = reports(&[(500, 0, &fits), (600, 0, &overlong)]);
    let rows = cells(&book, "Rows");
    assert_eq!(rows[1][4], text(&fits));
    assert!(rows[2][4].to_string().ends_with("🧾… [the whole text is in the sheet Long texts]"));
    assert_eq!(cells(&book, "Long texts")[1..].iter().map(|row| row[3].to_string()).collect::<String>(), overlong);
}

#[test]
fn the_bytes_depend_on_neither_batches_nor_the_clock() {
    let first = reports_with(&SPLIT, &ReportOptions::default(), 1);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert!(first == reports(&SPLIT));
}

#[test]
fn an_empty_ledger_has_a_workbook() {
    assert_eq!(lines(&reports(&[]).0, "Open items"), ["File|Line|amount|day|<memo>|Open|Group|Id"]);
}

#[test]
fn rows_other_than_those_netted_are_an_error() {
    let (plan, netted) = net(&SPLIT[..2]);
    let mut report = Report::new(&plan, &netted, &ReportOptions::default()).unwrap();
    let one = input(&SPLIT[..1]);
    for batch in [input(&SPLIT), one.project(&[0, 1]).unwrap(), one.project(&[0, 1, 3, 2, 4]).unwrap()] {
        assert!(matches!(report.push(&batch), Err(ReportError::Mismatch(_))));
    }
    assert!(matches!(report.finish(Vec::new()), Err(ReportError::Mismatch(_))));
}

#[test]
fn a_full_disk_is_an_error() {
    struct Full;
    impl Write for Full {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(io::ErrorKind::StorageFull.into())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (plan, netted) = net(&[]);
    let report = Report::new(&plan, &netted, &ReportOptions::default()).unwrap();
    assert!(matches!(report.finish(Full), Err(ReportError::Unavailable(_))));
}
