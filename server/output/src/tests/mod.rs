//! Tests through the public interface.

mod binary;
mod files;
mod samples;
mod text;
mod tree;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;

use crate::{Format, Output};

fn written(format: Format, schema: SchemaRef, batches: &[RecordBatch]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("result");
    let mut output = Output::open(format, Some(&path), schema).unwrap();
    for batch in batches {
        output.write(batch).unwrap();
    }
    output.finish().unwrap();
    std::fs::read(path).unwrap()
}

fn bytes_of(format: Format, batch: &RecordBatch) -> Vec<u8> {
    written(format, batch.schema(), std::slice::from_ref(batch))
}

fn text_of(format: Format, batch: &RecordBatch) -> String {
    String::from_utf8(bytes_of(format, batch)).unwrap()
}

/// A batch with the one column `v`.
fn single(array: impl Array + 'static) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable([("v", Arc::new(array) as ArrayRef, true)]).unwrap()
}
