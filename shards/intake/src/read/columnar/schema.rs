//! Derives two schemas from a file's schema: one to decode the file with, and one for its chunks.
//!
//! A file may record that its writer held a column as an Arrow dictionary, a view, or a type such as `LargeUtf8`. That
//! says nothing about the values, so chunks always use the basic type, such as `Utf8`.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};

/// The Arrow types to use for text columns and for binary columns.
struct Strings {
    text: DataType,
    bytes: DataType,
}

pub(super) fn for_decoding(file: &Schema) -> SchemaRef {
    plain_schema(file, &Strings { text: DataType::Utf8View, bytes: DataType::BinaryView })
}

pub(super) fn for_chunks(file: &Schema) -> SchemaRef {
    plain_schema(file, &Strings { text: DataType::Utf8, bytes: DataType::Binary })
}

fn plain_schema(file: &Schema, strings: &Strings) -> SchemaRef {
    Arc::new(Schema::new(file.fields().iter().map(|field| plain_field(field, strings)).collect::<Vec<_>>()))
}

fn plain_field(field: &Field, strings: &Strings) -> FieldRef {
    Arc::new(field.clone().with_data_type(plain_type(field.data_type(), strings)))
}

fn plain_type(data_type: &DataType, strings: &Strings) -> DataType {
    use DataType::*;
    match data_type {
        Utf8 | LargeUtf8 | Utf8View => strings.text.clone(),
        Binary | LargeBinary | BinaryView => strings.bytes.clone(),
        Dictionary(_, values) => plain_type(values, strings),
        RunEndEncoded(_, values) => plain_type(values.data_type(), strings),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => List(plain_field(item, strings)),
        FixedSizeList(item, size) => FixedSizeList(plain_field(item, strings), *size),
        Struct(fields) => Struct(fields.iter().map(|field| plain_field(field, strings)).collect()),
        Map(entries, sorted) => Map(plain_field(entries, strings), *sorted),
        other => other.clone(),
    }
}
