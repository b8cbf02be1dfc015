//! Columns of every Arrow type.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::*;

pub const ROWS: usize = 4;

/// Four rows of every type, the second of them null.
pub fn every_type() -> RecordBatch {
    let nulls = || Some(NullBuffer::from(vec![true, false, true, true]));
    let numbers: ArrayRef = Arc::new(Int32Array::new(vec![1, 99, 0, 100].into(), nulls()));
    let longs = cast(&numbers, &DataType::Int64).unwrap();
    let words: ArrayRef =
        Arc::new(StringArray::from(vec![Some("a,\"b\"\n"), None, Some(""), Some("longer than a view")]));
    let item = |array: &ArrayRef| Arc::new(Field::new_list_field(array.data_type().clone(), true));
    let offsets = || OffsetBuffer::from_lengths([2, 1, 0, 1]);
    let lists: ArrayRef = Arc::new(ListArray::new(item(&words), offsets(), words.clone(), nulls()));
    let dictionary = |values| DataType::Dictionary(Box::new(DataType::Int8), Box::new(values));

    let mut columns = vec![numbers.clone(), words.clone(), lists.clone()];
    let mut casts =
        |array: &ArrayRef, types: &[DataType]| columns.extend(types.iter().map(|to| cast(array, to).unwrap()));
    {
        use DataType::*;
        use TimeUnit::*;
        casts(&numbers, &[Boolean, Int8, Int16, Int64, UInt8, UInt16, UInt32, UInt64, Float16, Float32, Float64]);
        casts(
            &numbers,
            &[Decimal32(9, 2), Decimal64(18, 0), Decimal128(38, 10), Decimal256(76, 40), Decimal128(5, -1)],
        );
        casts(&numbers, &[Date32, Time32(Second), Time32(Millisecond), Interval(IntervalUnit::YearMonth)]);
        casts(&longs, &[Date64, Time64(Microsecond), Time64(Nanosecond), dictionary(Int64)]);
        for unit in [Second, Millisecond, Microsecond, Nanosecond] {
            casts(&longs, &[Duration(unit), Timestamp(unit, None), Timestamp(unit, Some("Asia/Kolkata".into()))]);
        }
        casts(&words, &[LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView, dictionary(Utf8)]);
        casts(&lists, &[LargeList(item(&words)), ListView(item(&words)), LargeListView(item(&words))]);
        casts(&lists, &[List(Arc::new(Field::new_list_field(dictionary(Utf8), true)))]);
    }

    let required: ArrayRef = Arc::new(Int32Array::from(vec![5, 6, 7, 8]));
    let members =
        Fields::from(vec![Field::new("n", DataType::Int32, false), Field::new("l", lists.data_type().clone(), true)]);
    let entries = StructArray::new(members.clone(), vec![required.clone(), lists.clone()], None);
    let entry = Arc::new(Field::new("entries", entries.data_type().clone(), false));
    let variants = [Field::new("n", DataType::Int32, true), Field::new("w", DataType::Utf8, true)];
    let union = |offsets: Option<Vec<i32>>| {
        let fields = UnionFields::try_new([3, 7], variants.clone()).unwrap();
        let children = vec![numbers.clone(), words.clone()];
        UnionArray::try_new(fields, vec![3, 7, 3, 7].into(), offsets.map(Into::into), children).unwrap()
    };
    let required_item = Arc::new(Field::new_list_field(DataType::Int32, false));
    let run_values = StringArray::from(vec![Some("x"), None, Some("y")]);
    columns.extend::<[ArrayRef; 14]>([
        Arc::new(NullArray::new(ROWS)),
        Arc::new(IntervalDayTimeArray::new(vec![IntervalDayTime::new(1, -2); ROWS].into(), nulls())),
        Arc::new(IntervalMonthDayNanoArray::new(vec![IntervalMonthDayNano::new(1, 2, 3); ROWS].into(), nulls())),
        Arc::new(FixedSizeBinaryArray::new(2, b"aabbccdd".to_vec().into(), nulls())),
        Arc::new(FixedSizeListArray::new(required_item.clone(), 1, required.clone(), nulls())),
        Arc::new(FixedSizeListArray::new(required_item, 0, required.slice(0, 0), nulls())),
        Arc::new(StructArray::new(members, vec![required, lists], nulls())),
        Arc::new(StructArray::new_empty_fields(ROWS, nulls())),
        Arc::new(MapArray::new(entry, offsets(), entries, nulls(), false)),
        Arc::new(union(None)),
        Arc::new(union(Some(vec![0, 1, 2, 3]))),
        Arc::new(RunArray::try_new(&Int32Array::from(vec![1, 2, 4]), &run_values).unwrap()),
        Arc::new(DictionaryArray::new(Int8Array::from(vec![0, 1, 0, 3]), words)),
        new_null_array(&dictionary(DataType::Utf8), ROWS),
    ]);
    RecordBatch::try_from_iter(columns.into_iter().enumerate().map(|(at, array)| (format!("c{at}"), array))).unwrap()
}
