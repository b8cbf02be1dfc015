//! How values are written as text.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::*;
use arrow::util::display::array_value_to_string;
use proptest::prelude::*;
use serde_json::Value;

use super::samples::every_type;
use super::{single, text_of, written};
use crate::Format;

/// The JSON of each value, with spaces between.
fn json(array: impl Array + 'static) -> String {
    let lines = text_of(Format::Jsonl, &single(array));
    lines.lines().map(|line| &line[r#"{"v":"#.len()..line.len() - 1]).collect::<Vec<_>>().join(" ")
}

#[test]
fn jsonl_has_every_column_of_every_type_nulls_included() {
    let batch = every_type();
    let text = text_of(Format::Jsonl, &batch);
    let rows: Vec<serde_json::Map<String, Value>> =
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(rows.iter().all(|row| row.len() == batch.num_columns()));
    assert!(rows[1].values().all(Value::is_null));
}

#[test]
fn integers_are_numbers_over_their_whole_range() {
    assert_eq!(json(Int64Array::from(vec![i64::MIN, 0])), "-9223372036854775808 0");
    assert_eq!(json(UInt64Array::from(vec![u64::MAX])), "18446744073709551615");
    assert_eq!(json(UInt8Array::from(vec![255])), "255");
}

#[test]
fn floats_are_shortest_and_strings_when_not_finite() {
    let floats = vec![0.1, -0.0, f32::NAN, f32::INFINITY, f32::NEG_INFINITY];
    assert_eq!(json(Float32Array::from(floats)), r#"0.1 -0.0 "NaN" "Infinity" "-Infinity""#);
}

#[test]
fn decimals_are_exact_strings_even_past_their_precision() {
    let decimals = |scale| Decimal128Array::from(vec![0, -5, 123_456]).with_precision_and_scale(3, scale).unwrap();
    assert_eq!(json(decimals(2)), r#""0.00" "-0.05" "1234.56""#);
    assert_eq!(json(decimals(-2)), r#""0" "-500" "12345600""#);
    let widest = Decimal256Array::from(vec![i256::MIN]).with_precision_and_scale(76, 0).unwrap();
    assert_eq!(json(widest), format!("\"{}\"", i256::MIN));
}

#[test]
fn times_are_iso_8601_over_their_whole_range() {
    assert_eq!(json(Date32Array::from(vec![-1, i32::MAX])), r#""1969-12-31" "+5881580-07-11""#);
    assert_eq!(json(Time64MicrosecondArray::from(vec![3_723_500_000])), r#""01:02:03.500""#);
    assert_eq!(json(TimestampNanosecondArray::from(vec![-1])), r#""1969-12-31T23:59:59.999999999""#);
    let zoned = TimestampSecondArray::from(vec![0, i64::MAX, -5_000_000_000]).with_timezone("America/New_York");
    assert_eq!(json(zoned), r#""1969-12-31T19:00:00-05:00" "+292277026596-12-04T15:30:07Z" "1811-07-23T15:06:40Z""#);
}

#[test]
fn intervals_and_durations_are_iso_8601_periods() {
    let intervals = [(14, 3, 3_723_500_000_000), (0, 0, 0), (-1, 2, 0), (0, 0, -1)];
    let intervals = intervals.map(|(months, days, nanos)| IntervalMonthDayNano::new(months, days, nanos));
    let expected = r#""P1Y2M3DT1H2M3.500S" "PT0S" "P-1M2D" "PT-0.000000001S""#;
    assert_eq!(json(IntervalMonthDayNanoArray::from(intervals.to_vec())), expected);
    assert_eq!(json(IntervalDayTimeArray::from(vec![IntervalDayTime::new(2, 60_000)])), r#""P2DT1M""#);
    assert_eq!(json(DurationSecondArray::from(vec![i64::MIN])), r#""PT-2562047788015215H-30M-8S""#);
}

#[test]
fn binary_is_hex_and_a_map_is_an_object() {
    assert_eq!(json(BinaryArray::from_iter_values([b"\x00\xfe"])), r#""00fe""#);
    let mut map = MapBuilder::new(None, Int32Builder::new(), ListBuilder::new(BooleanBuilder::new()));
    map.keys().append_value(7);
    map.values().append_value([Some(true), None]);
    map.append(true).unwrap();
    assert_eq!(json(map.finish()), r#"{"7":[true,null]}"#);
}

#[test]
fn json_field_is_embedded_on_one_line_only_if_it_is_json() {
    let metadata = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
    let schema = Arc::new(Schema::new(vec![Field::new("v", DataType::Utf8, true).with_metadata(metadata)]));
    let batch = single(StringArray::from(vec!["{\"a\":\n1.10}\n", r#"1,"b":2"#]));
    let expected = concat!(r#"{"v":{"a": 1.10}}"#, "\n", r#"{"v":"1,\"b\":2"}"#, "\n");
    assert_eq!(written(Format::Jsonl, schema, &[batch]), expected.as_bytes());
}

#[test]
fn csv_is_exact_and_tells_null_from_empty() {
    let texts = StringArray::from(vec![None, Some(""), Some("=1+1"), Some("a\"b\r")]);
    let lists =
        ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), Some(vec![]), None, None]);
    let batch = RecordBatch::try_from_iter([("a,b", Arc::new(texts) as ArrayRef), ("l", Arc::new(lists))]).unwrap();
    assert_eq!(text_of(Format::Csv, &batch), "\"a,b\",l\n,\"[1,null]\"\n\"\",[]\n=1+1,\n\"a\"\"b\r\",\n");
}

#[test]
fn table_escapes_controls_and_tells_null_from_text() {
    let texts = StringArray::from(vec![None, Some("NULL"), Some("\x1b表")]);
    let numbers = Int64Array::from(vec![1, 20, 300]);
    let batch = RecordBatch::try_from_iter([("a\n", Arc::new(texts) as ArrayRef), ("n", Arc::new(numbers))]).unwrap();
    let expected = r#"
┌──────────┬─────┐
│ a\n      │   n │
├──────────┼─────┤
│ NULL     │   1 │
│ "NULL"   │  20 │
│ \u{1b}表 │ 300 │
└──────────┴─────┘
"#;
    assert_eq!(text_of(Format::Table, &batch), expected.trim_start());
}

#[test]
fn table_wraps_a_huge_cell_and_loses_none_of_it() {
    let table = text_of(Format::Table, &single(StringArray::from(vec!["x".repeat(100_000)])));
    assert_eq!(table.matches('x').count(), 100_000);
    assert!(table.lines().all(|line| line.chars().count() < 200));
}

#[test]
fn empty_result_keeps_its_header() {
    let empty = |format| String::from_utf8(written(format, single(NullArray::new(0)).schema(), &[])).unwrap();
    assert_eq!(empty(Format::Csv), "v\n");
    assert_eq!(empty(Format::Jsonl), "");
    assert!(empty(Format::Table).contains("│ v │"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn text_survives_json(chars in prop::collection::vec(any::<char>(), 0..40)) {
        let text = String::from_iter(chars);
        prop_assert_eq!(serde_json::from_str::<String>(&json(StringArray::from(vec![text.clone()]))).unwrap(), text);
    }

    #[test]
    fn floats_read_back_bit_for_bit(value in any::<f64>().prop_filter("finite", |value| value.is_finite())) {
        prop_assert_eq!(json(Float64Array::from(vec![value])).parse::<f64>().unwrap().to_bits(), value.to_bits());
    }

    #[test]
    fn timestamps_and_decimals_agree_with_arrow(values in prop::collection::vec(any::<i64>(), 20), scale in 0..30i8) {
        let micros = TimestampMicrosecondArray::from_iter_values(values.iter().map(|value| value / 8));
        let decimals = Decimal128Array::from_iter_values(values.iter().map(|&value| value.into()));
        for batch in [single(micros.with_timezone("-03:30")), single(decimals.with_precision_and_scale(38, scale).unwrap())] {
            for (row, line) in text_of(Format::Csv, &batch).lines().skip(1).enumerate() {
                prop_assert_eq!(line, array_value_to_string(batch.column(0), row).unwrap());
            }
        }
    }
}
