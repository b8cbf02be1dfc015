//! Attributes from typed columns. Each must be the same whether its Arrow batch is sent directly or read from Parquet.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int32Type, i256};

use super::files::{assert_refused, batch, interpret, load, parquet, sent, texts};
use crate::load::LoadOptions;

fn table(name: &str, array: ArrayRef) -> RecordBatch {
    batch([("id", texts(&vec!["a"; array.len()])), (name, array)])
}

#[track_caller]
fn assert_values(array: impl Array + 'static, expected: &[&str]) {
    let table = table("v", make_array(array.to_data()));
    let row = |value: &&str| if value.is_empty() { "a #0".to_owned() } else { format!("a #0 {{\"v\":{value}}}") };
    let expected: Vec<_> = expected.iter().map(row).collect();
    assert_eq!(interpret(&[sent(table.clone())], &LoadOptions::default()).unwrap(), expected);
    assert_eq!(
        interpret(&[sent(table.slice(1, table.num_rows() - 1))], &LoadOptions::default()).unwrap(),
        expected[1..]
    );
    assert_eq!(load("a.parquet", parquet(&table)).unwrap(), expected);
}

#[test]
fn integers_and_floats_are_numbers() {
    assert_values(Int8Array::from(vec![Some(-128), None]), &["-128", ""]);
    assert_values(UInt64Array::from(vec![u64::MAX]), &["18446744073709551615"]);
    assert_values(Float32Array::from(vec![0.1]), &["0.1"]);
    assert_values(Float64Array::from(vec![2.0, -0.0, 1e308, 5e-324]), &["2.0", "-0.0", "1e308", "5e-324"]);
}

#[test]
fn floats_that_json_lacks_are_strings() {
    let floats = Float64Array::from(vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY]);
    assert_values(floats, &[r#""NaN""#, r#""Infinity""#, r#""-Infinity""#]);
}

#[test]
fn decimals_are_exact_strings() {
    let small = Decimal128Array::from(vec![150, -5, 0]).with_precision_and_scale(9, 2).unwrap();
    assert_values(small, &[r#""1.50""#, r#""-0.05""#, r#""0.00""#]);
    let digits = "1234567890".repeat(5);
    let large =
        Decimal256Array::from(vec![i256::from_string(&digits).unwrap()]).with_precision_and_scale(60, 0).unwrap();
    assert_values(large, &[&format!("\"{digits}\"")]);
}

#[test]
fn times_are_iso_strings_and_zoned_ones_are_in_utc() {
    assert_values(Date32Array::from(vec![0, -1]), &[r#""1970-01-01""#, r#""1969-12-31""#]);
    assert_values(Date64Array::from(vec![86_400_000]), &[r#""1970-01-02""#]);
    assert_values(Time32MillisecondArray::from(vec![61_500]), &[r#""00:01:01.500""#]);
    assert_values(TimestampNanosecondArray::from(vec![-1]), &[r#""1969-12-31T23:59:59.999999999""#]);
    assert_values(TimestampSecondArray::from(vec![60]).with_timezone("Asia/Tokyo"), &[r#""1970-01-01T00:01:00Z""#]);
    assert_values(DurationMillisecondArray::from(vec![-1500, 10_000, 0]), &[r#""-PT1.5S""#, r#""PT10S""#, r#""PT0S""#]);
}

#[test]
fn binary_is_hex() {
    assert_values(BinaryArray::from_vec(vec![b"\x00\xff", b""]), &[r#""00ff""#, r#""""#]);
    assert_values(FixedSizeBinaryArray::try_from_iter([[1, 2], [3, 4]].iter()).unwrap(), &[r#""0102""#, r#""0304""#]);
}

#[test]
fn empty_string_is_a_value_in_every_layout_of_text() {
    let text = StringArray::from(vec![Some("\"\0"), Some(""), None]);
    let dictionary = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8));
    for layout in [DataType::Utf8, DataType::LargeUtf8, DataType::Utf8View, dictionary] {
        assert_values(cast(&text, &layout).unwrap(), &[r#""\"\u0000""#, r#""""#, ""]);
    }
}

#[test]
fn lists_of_every_layout_are_arrays() {
    let lists =
        ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None]), None, Some([Some(3), Some(4)])]);
    let item = Arc::new(Field::new_list_field(DataType::Int32, true));
    let layouts = [DataType::List, DataType::LargeList, DataType::ListView, |item| DataType::FixedSizeList(item, 2)];
    for layout in layouts {
        assert_values(cast(&lists, &layout(item.clone())).unwrap(), &["[1,null]", "", "[3,4]"]);
    }
}

fn structs() -> StructArray {
    batch([("z", texts(&["x", "y"])), ("a", Arc::new(Int32Array::from(vec![None, Some(1)])))]).into()
}

fn maps(keys: &[&str]) -> MapArray {
    let mut maps = MapBuilder::new(None, StringBuilder::new(), StringBuilder::new());
    maps.append(true).unwrap();
    for key in keys {
        maps.keys().append_value(key);
        maps.values().append_value("x");
    }
    maps.append(true).unwrap();
    maps.finish()
}

#[test]
fn structs_and_maps_are_sorted_objects() {
    assert_values(structs(), &[r#"{"a":null,"z":"x"}"#, r#"{"a":1,"z":"y"}"#]);
    assert_values(maps(&["b", "a"]), &["{}", r#"{"a":"x","b":"x"}"#]);
    assert_refused(load("a.parquet", parquet(&table("v", Arc::new(maps(&["a", "a"]))))), "appears twice");
}

#[test]
fn attrs_column_may_be_a_struct_or_a_map() {
    let rows = |array| load("a.parquet", parquet(&table("attrs", array))).unwrap();
    assert_eq!(rows(Arc::new(structs())), [r#"a #0 {"z":"x"}"#, r#"a #0 {"a":1,"z":"y"}"#]);
    assert_eq!(rows(Arc::new(maps(&["k"]))), ["a #0", r#"a #0 {"k":"x"}"#]);
}
