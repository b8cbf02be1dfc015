//! Tests of reading selected columns: each is found by name or position, and converted to the requested type from text
//! or from any other type.

use std::io::{Seek, Write};
use std::sync::Arc;

use arrow::array::*;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use parquet::arrow::ArrowWriter;

use super::files::assert_refused;
use crate::{ColumnRef, Input, IntakeError, Pick, ReadAs, ReadOptions, TableReader};

/// Reads the columns `picks` from a file, and formats the rows with a space between cells and a comma between rows.
pub fn pick(name: &str, bytes: impl AsRef<[u8]>, picks: &[Pick]) -> Result<String, IntakeError> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
    let mut rows = Vec::new();
    for chunk in TableReader::pick(Input { name: name.into(), file }, &ReadOptions::default(), picks)? {
        let batch = chunk?.batch;
        let cells =
            |row| batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap()).collect::<Vec<_>>();
        rows.extend((0..batch.num_rows()).map(|row| cells(row).join(" ")));
    }
    Ok(rows.join(","))
}

/// Writes `values` as the second column of a Parquet file, and reads that column back as `read_as`.
fn typed(values: impl Array + 'static, read_as: ReadAs) -> Result<String, IntakeError> {
    let other: ArrayRef = Arc::new(BooleanArray::new_null(values.len()));
    let batch = RecordBatch::try_from_iter([("other", other), ("V", Arc::new(values))]).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    pick("a.parquet", writer.into_inner().unwrap(), &[Pick::required("v", read_as)])
}

#[test]
fn one_column_can_be_read_in_several_ways_and_in_any_order() {
    let by_position = Pick { column: ColumnRef::Position(0), read_as: ReadAs::Text, required: true };
    let picks = [
        Pick::required("B", ReadAs::Decimal(2)),
        Pick::optional("z", ReadAs::Any),
        by_position,
        Pick::required("a", ReadAs::Int64),
    ];
    for (name, text) in
        [("a.csv", "a,b\n007, 1.5 \n"), ("margin.csv", ",a,b,\n,007,1.5,\n"), ("a.jsonl", r#"{"a": "007", "b": 1.5}"#)]
    {
        assert_eq!(pick(name, text, &picks).unwrap(), "1.50 007 7", "{name}");
    }
    assert_eq!(pick("empty.csv", "", &picks).unwrap(), "");
    assert_refused(pick("a.csv", "a,c\n1,2", &picks), "no column \"B\"; the columns are \"a\", \"c\"");
    assert_refused(pick("a.csv", "a,b, B\n1,2,3", &[Pick::required("b ", ReadAs::Any)]), "more than one column");
}

#[test]
fn other_types_are_converted_if_nothing_is_lost() {
    assert_eq!(typed(UInt8Array::from(vec![Some(200), None]), ReadAs::Int32).unwrap(), "200,");
    assert_eq!(typed(Float64Array::from(vec![12.0, f64::NAN]), ReadAs::Int64).unwrap(), "12,");
    assert_eq!(typed(Float32Array::from(vec![0.1]), ReadAs::Decimal(2)).unwrap(), "0.10");
    assert_eq!(typed(Float64Array::from(vec![4000.0]), ReadAs::Text).unwrap(), "4000");
    assert_eq!(typed(Int32Array::from(vec![20_240_229]), ReadAs::Date).unwrap(), "2024-02-29");
    assert_eq!(typed(TimestampMillisecondArray::from(vec![-86_400_000]), ReadAs::Date).unwrap(), "1969-12-31");
    assert_eq!(
        typed(TimestampMillisecondArray::from(vec![-3_600_000]).with_timezone("+01:00"), ReadAs::Date).unwrap(),
        "1970-01-01"
    );
    assert_eq!(typed(TimestampMillisecondArray::from(vec![-1]), ReadAs::Day).unwrap(), "1969-12-31");
    let thousandths = |value| Decimal128Array::from(vec![value]).with_precision_and_scale(9, 3).unwrap();
    assert_eq!(typed(thousandths(1230), ReadAs::Decimal(2)).unwrap(), "1.23");
    let dictionary = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8));
    assert_eq!(typed(cast(&StringArray::from(vec!["A"]), &dictionary).unwrap(), ReadAs::Text).unwrap(), "A");

    assert_refused(
        typed(thousandths(1234), ReadAs::Decimal(2)),
        "row 1, column \"V\": \"1.234\" has more decimal places",
    );
    assert_refused(typed(UInt64Array::from(vec![1, u64::MAX]), ReadAs::Int64), "row 2");
    assert_refused(typed(Float64Array::from(vec![0.1 + 0.2]), ReadAs::Decimal(2)), "more decimal places");
    assert_refused(typed(Float64Array::from(vec![1e17]), ReadAs::Int64), "too large");
    assert_refused(typed(TimestampMillisecondArray::from(vec![1]), ReadAs::Date), "time of day");
    assert_refused(typed(Int32Array::from(vec![19_000]), ReadAs::Date), "not a date");
    assert_refused(typed(BooleanArray::from(vec![true]), ReadAs::Int64), "not a number");
}

#[test]
fn text_in_a_typed_file_is_judged_over_its_whole_column() {
    let texts = |texts: &[&str]| StringArray::from(texts.to_vec());
    assert_eq!(typed(texts(&["1.234", "7,50"]), ReadAs::Decimal(2)).unwrap(), "1234.00,7.50");
    assert_eq!(typed(texts(&["01/02/2024", "13/02/2024"]), ReadAs::Date).unwrap(), "2024-02-01,2024-02-13");
    assert_refused(typed(texts(&["01/02/2024"]), ReadAs::Date), "a.parquet, row 1");
    assert_eq!(
        pick("a.jsonl", "{\"v\": 1.234}\n{\"v\": \"2.5\"}", &[Pick::required("v", ReadAs::Decimal(3))]).unwrap(),
        "1.234,2.500"
    );
}

#[test]
fn a_name_finds_a_header_that_parts_its_words_otherwise_unless_a_closer_one_is_there() {
    let picks = [Pick::required("order_id", ReadAs::Text)];
    assert_eq!(pick("a.csv", "n,Order Id\n1,a", &picks).unwrap(), "a");
    assert_eq!(pick("a.csv", "OrderId,ORDER_ID\na,b", &picks).unwrap(), "b");
    assert_refused(pick("a.csv", "OrderId,order-id\na,b", &picks), "more than one column");
}

#[test]
fn a_row_of_totals_is_kept_and_noted_though_its_label_is_not_picked() {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(b"id,memo,amount\na,total,1\nTotally,,2\n,Total:,3\n").and_then(|()| file.rewind()).unwrap();
    let picks = [Pick::required("amount", ReadAs::Int64)];
    let reader = TableReader::pick(Input { name: "a.csv".into(), file }, &ReadOptions::default(), &picks).unwrap();
    let notes = reader.notes().join("\n");
    assert!(notes.contains("they are totals") && notes.contains("line 4"), "{notes}");
    assert_eq!(reader.map(|chunk| chunk.unwrap().batch.num_rows()).sum::<usize>(), 3);
}

/// Reads a ledger of 6,000 copies of `row` followed by `last`, and returns its batches and notes.
fn read_ledger(row: &str, last: &str, one_pass: bool) -> Result<(Vec<RecordBatch>, Vec<String>), IntakeError> {
    let mut file = tempfile::tempfile().unwrap();
    write!(file, "who,day,amount\n{}{last}", row.repeat(6_000)).unwrap();
    let picks = [("who", ReadAs::Text), ("day", ReadAs::Day), ("amount", ReadAs::Decimal(3))];
    let input = Input { name: "a.csv".into(), file };
    let options = ReadOptions { one_pass, ..ReadOptions::default() };
    let mut reader = TableReader::pick(input, &options, &picks.map(|(name, read_as)| Pick::required(name, read_as)))?;
    let batches = reader.by_ref().map(|chunk| chunk.map(|chunk| chunk.batch)).collect::<Result<_, _>>()?;
    Ok((batches, reader.notes().to_vec()))
}

#[test]
fn one_pass_gives_the_rows_and_notes_of_two_or_else_an_error() {
    let alike = [
        ("a,2024-01-02,1.50\r\n", " b ,2024-01-03\n,,\nTotal,,\"9,000.00\"\n"),
        // The first rows do not show whether the day or the month comes first, so this file is read twice after all.
        ("a,01/02/2024,1\n", "b,13/02/2024,2\n"),
    ];
    for (row, last) in alike {
        let twice = read_ledger(row, last, false).unwrap();
        assert!(!twice.1.is_empty());
        assert_eq!(read_ledger(row, last, true).unwrap(), twice);
    }
    // The first rows parse with either decimal mark, and only the last row shows that the mark is a comma.
    let row = "a,2024-01-02,1.234\n";
    let last = "b,2024-01-02,\"1.234,5\"\n";
    assert_eq!(array_value_to_string(read_ledger(row, last, false).unwrap().0[0].column(2), 0).unwrap(), "1234.000");
    assert!(read_ledger(row, last, true).is_err());
}

#[test]
fn among_many_plain_rows_the_first_mistake_is_named_whatever_its_column() {
    let row = "a,2024-01-02,1.50\n";
    for (mistakes, place) in
        [("a,2024-01-02,x\na,never,1\n", "amount"), ("a,2024-01-02,1.0001\n", "amount"), ("a,never,x\n", "day")]
    {
        let error = read_ledger(row, &format!("{mistakes}{}", row.repeat(9)), false).unwrap_err().to_string();
        assert!(error.contains("line 6002") && error.contains(place), "{error}");
    }
}
