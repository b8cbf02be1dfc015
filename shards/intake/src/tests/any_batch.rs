//! Batches that no reader makes, but a client can send.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int32Type, IntervalUnit, Schema, TimeUnit, UnionFields, UnionMode};

use super::files::{assert_refused, batch, interpret, sent, texts};
use crate::IntakeError;
use crate::chunk::json_field;
use crate::load::LoadOptions;

fn send(batch: RecordBatch) -> Result<Vec<String>, IntakeError> {
    interpret(&[sent(batch)], &LoadOptions::default())
}

fn one_list(items: ArrayRef) -> ArrayRef {
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    Arc::new(LargeListArray::new(field, OffsetBuffer::from_lengths([items.len()]), items, None))
}

#[test]
fn no_type_in_any_column_causes_a_panic() {
    use DataType::*;
    let item = Arc::new(Field::new("item", Utf8, true));
    let types = [
        Null,
        Boolean,
        UInt64,
        Int64,
        Float16,
        Utf8View,
        LargeBinary,
        FixedSizeBinary(0),
        Date32,
        Date64,
        Time32(TimeUnit::Second),
        Time64(TimeUnit::Nanosecond),
        Timestamp(TimeUnit::Second, Some("nowhere".into())),
        Duration(TimeUnit::Second),
        Interval(IntervalUnit::MonthDayNano),
        Decimal32(9, -100),
        Decimal64(18, 3),
        Decimal256(76, 76),
        Dictionary(Box::new(UInt8), Box::new(Int64)),
        LargeListView(item.clone()),
        FixedSizeList(item.clone(), 0),
        Struct(vec![item.clone(), item.clone()].into()),
        Union(UnionFields::from_iter([(0, item.clone())]), UnionMode::Dense),
        RunEndEncoded(Arc::new(Field::new("run_ends", Int32, false)), item),
    ];
    let mut arrays: Vec<_> = types.iter().map(|data_type| new_null_array(data_type, 1)).collect();
    for value in [i64::MIN, -1, 0, i64::MAX] {
        for data_type in &types {
            let data = Int64Array::from(vec![value; 4]).into_data().into_builder().data_type(data_type.clone());
            arrays.extend(data.len(1).align_buffers(true).build().map(make_array));
        }
    }
    arrays.push(Arc::new(StructArray::new_empty_fields(1, None)));

    let options = LoadOptions { commit_by: Some("c".to_owned()), ..LoadOptions::default() };
    for array in arrays {
        for name in ["op", "tombstone", "id", "from", "role", "type", "attrs", "content_file", "c", "other"] {
            let usual = [("id", texts(&["a"])), ("c", texts(&["1"]))].into_iter().filter(|(usual, _)| *usual != name);
            let batch = RecordBatch::try_from_iter(usual.chain([(name, array.clone())])).unwrap();
            assert!(interpret(&[sent(batch)], &options).err().is_none_or(|error| error.is_input()));
        }
    }
}

#[test]
fn vast_lengths_that_take_no_bytes_are_refused_at_once() {
    let nulls: ArrayRef = Arc::new(NullArray::new(1 << 40));
    assert_refused(send(batch([("id", nulls.clone())])), "row 1: the row needs a value");
    assert_refused(send(batch([("id", texts(&["a"])), ("v", one_list(nulls))])), "1 MiB");
}

#[test]
fn deep_lists_are_refused() {
    let nested =
        |levels| batch([("id", texts(&["a"])), ("v", (0..levels).fold(texts(&["x"]), |inner, _| one_list(inner)))]);
    assert!(send(nested(63)).is_ok());
    assert_refused(send(nested(64)), "64 levels");
    assert_refused(send(nested(100)), "64 levels");
}

#[test]
fn text_that_only_claims_to_be_json_is_checked() {
    let schema = Arc::new(Schema::new(vec![json_field("id"), json_field("v")]));
    for cells in [["\"", "1"], ["", "1"], ["1", "1,\"x\":2"], ["1", "\"a\",\"b\":\"c\""], ["1", ""]] {
        let batch = RecordBatch::try_new(schema.clone(), cells.map(|cell| texts(&[cell])).to_vec()).unwrap();
        assert_refused(send(batch), "invalid JSON");
    }
}

#[test]
fn columns_of_one_name_are_refused() {
    assert_refused(send(batch([("id", texts(&["a"])), ("id", texts(&["b"]))])), "two columns are named \"id\"");
}

#[test]
fn null_in_a_dictionarys_values_is_a_null() {
    let values = Arc::new(StringArray::from(vec![None, Some("t")]));
    let types = DictionaryArray::<Int32Type>::new(vec![0, 1].into(), values);
    assert_eq!(send(batch([("id", texts(&["a", "b"])), ("type", Arc::new(types))])).unwrap(), ["a #0", "b t"]);
}

#[test]
fn only_text_and_integers_are_ids() {
    let id_as = |data_type| send(batch([("id", cast(&Int32Array::from(vec![7]), &data_type).unwrap())]));
    for data_type in [DataType::Int16, DataType::UInt64, DataType::Decimal128(38, 0)] {
        assert_eq!(id_as(data_type).unwrap(), ["7 #0"]);
    }
    assert_refused(id_as(DataType::Float64), "the float \"7.0\" is neither text nor an integer");
    assert_refused(id_as(DataType::Date32), "neither text nor an integer");
}
