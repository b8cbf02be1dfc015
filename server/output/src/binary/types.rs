//! Chooses the Arrow type that a column has in an output file. Arrow has several layouts for some kinds of value, such
//! as dictionary-encoded text, and files always use the ordinary layout.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};

use crate::Format;
use crate::cell::JSON_EXTENSION;

/// The field as `format` stores it.
///
/// Dictionary and run-end encodings are expanded, and large and view types become the ordinary ones. A union becomes
/// JSON text. In Parquet, a type that has no exact equivalent becomes text.
pub(super) fn stored(field: &Field, format: Format) -> FieldRef {
    let is_parquet = format == Format::Parquet;
    let retyped = |data_type| field.clone().with_data_type(data_type);
    Arc::new(match field.data_type() {
        // These encodings can have nulls among their values, even if the field is not nullable.
        DataType::Dictionary(_, values) => {
            return stored(
                &Field::new(field.name(), (**values).clone(), true).with_metadata(field.metadata().clone()),
                format,
            );
        }
        DataType::RunEndEncoded(_, values) => {
            return stored(&retyped(values.data_type().clone()).with_nullable(true), format);
        }
        DataType::Null => field.clone().with_nullable(true),
        DataType::Union(..) => {
            let metadata = HashMap::from([(JSON_EXTENSION.0.to_owned(), JSON_EXTENSION.1.to_owned())]);
            Field::new(field.name(), DataType::Utf8, true).with_metadata(metadata)
        }

        DataType::LargeUtf8 | DataType::Utf8View => retyped(DataType::Utf8),
        DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(0) => retyped(DataType::Binary),
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::FixedSizeList(item, 0) => retyped(DataType::List(stored(item, format))),
        DataType::FixedSizeList(item, size) => retyped(DataType::FixedSizeList(stored(item, format), *size)),
        DataType::Map(entries, sorted) => retyped(DataType::Map(stored_entries(entries, format), *sorted)),

        DataType::Struct(members) if is_parquet && members.is_empty() => retyped(DataType::Utf8),
        // Parquet has no unit of seconds, and other readers would see bare integers.
        DataType::Timestamp(TimeUnit::Second, zone) if is_parquet => {
            retyped(DataType::Timestamp(TimeUnit::Millisecond, zone.clone()))
        }
        DataType::Interval(_) if is_parquet => retyped(DataType::Utf8),
        DataType::Decimal32(_, ..0)
        | DataType::Decimal64(_, ..0)
        | DataType::Decimal128(_, ..0)
        | DataType::Decimal256(_, ..0)
            if is_parquet =>
        {
            retyped(DataType::Utf8)
        }

        DataType::Struct(members) => {
            retyped(DataType::Struct(members.iter().map(|member| stored(member, format)).collect()))
        }
        _ => field.clone(),
    })
}

/// Converts a map's field of entries to the type that `format` stores. Arrow forbids nullable keys, so the key is made
/// non-nullable again if [`stored`] made it nullable.
fn stored_entries(entries: &Field, format: Format) -> FieldRef {
    let entries = stored(entries, format);
    let DataType::Struct(members) = entries.data_type() else { return entries };
    let members = members
        .iter()
        .enumerate()
        .map(|(position, member)| member.as_ref().clone().with_nullable(position > 0 && member.is_nullable()));
    Arc::new(entries.as_ref().clone().with_data_type(DataType::Struct(members.collect())))
}
