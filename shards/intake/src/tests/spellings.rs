//! Amounts and dates as people write them.

use super::files::assert_refused;
use super::tables::{declaring, table, table_with};
use crate::{IntakeError, ReadOptions};

fn column(cells: &[&str], options: &ReadOptions) -> Result<Vec<String>, IntakeError> {
    let rows: String = cells.iter().map(|cell| format!("\"{cell}\"\n")).collect();
    Ok(table_with("a.csv", format!("v\n{rows}"), options)?.rows)
}

#[test]
fn amounts_are_read_exactly() {
    for (cell, value) in [
        ("1.234,56", "1234.56"),
        ("1 234,56", "1234.56"),
        ("1'234.56", "1234.56"),
        ("($12.00)", "-12.00"),
        ("12.00-", "-12.00"),
        ("12.00 CR", "-12.00"),
        ("+ €12", "12.00"),
        ("9,007,199,254,740,993.01", "9007199254740993.01"),
    ] {
        assert_eq!(column(&[cell], &declaring(&[("v", "decimal(20,2)")])).unwrap(), [value]);
    }
}

#[test]
fn decimal_mark_comes_from_the_whole_column_or_the_flag() {
    let options = declaring(&[("v", "decimal")]);
    assert_eq!(column(&["1,234", "0,5"], &options).unwrap(), ["1.234", "0.500"]);
    assert_refused(column(&["1,234"], &options), "--decimal");
    assert_refused(column(&["0.5", "0,5"], &options), "differ in their decimal mark");
    assert_eq!(column(&["1,234"], &ReadOptions { decimal: Some('.'), ..options }).unwrap(), ["1234"]);
}

#[test]
fn date_order_comes_from_the_whole_column_or_the_flag() {
    let options = declaring(&[("v", "date")]);
    for cells in [
        ["20230109", "2023-01-13"],
        ["1/9/2023", "1/13/2023"],
        ["09.01.23", "13.01.23"],
        ["9 Jan 2023", "January 13, 2023"],
    ] {
        assert_eq!(column(&cells, &options).unwrap(), ["2023-01-09", "2023-01-13"]);
    }
    assert_refused(column(&["01/09/2023"], &options), "--date-format dmy or --date-format mdy");
    let given = ReadOptions { date_format: Some("dmy".to_owned()), ..options };
    assert_eq!(column(&["01/09/2023"], &given).unwrap(), ["2023-09-01"]);
}

#[test]
fn undeclared_amounts_and_dates_stay_text_with_a_note() {
    let read = table("a.csv", "day;sum;code;name\n13.01.2023;7;007;1\n14.01.2023;1.234,50;8;x\n").unwrap();
    assert_eq!(read.rows[1], "14.01.2023|1.234,50|8|x");
    assert!(read.notes.ends_with(r#"--types declares a type: "day" looks like dates, "sum" looks like amounts"#));
}
