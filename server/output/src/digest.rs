//! The digest of a result. A receipt stores it, so that a later run of the query can be compared.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use sha2::{Digest as _, Sha256};

use crate::OutputError;
use crate::cell::CellReader;
use crate::output::Encoder;
use crate::text::Jsonl;

/// The SHA-256 of a result written as JSON Lines. Stored receipts depend on it, so that format must never change.
pub struct Digest {
    schema: SchemaRef,
    encoder: Jsonl,
    hasher: Sha256,
    rows: u64,
}

impl Digest {
    /// Starts a digest of rows of `schema`.
    pub fn new(schema: SchemaRef) -> Self {
        Self { encoder: Jsonl::new(&schema), schema, hasher: Sha256::new(), rows: 0 }
    }

    /// Adds rows, whose columns must have the schema's types.
    pub fn update(&mut self, batch: &RecordBatch) -> Result<(), OutputError> {
        let columns = CellReader::of_batch(&self.schema, batch)?;
        let mut line = Vec::new();
        for row in 0..batch.num_rows() {
            line.clear();
            self.encoder.row(&columns, row, &mut line)?;
            self.hasher.update(&line);
        }
        self.rows += batch.num_rows() as u64;
        Ok(())
    }

    /// How many rows have been added.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The digest, in hex.
    pub fn finish(self) -> String {
        hex::encode(self.hasher.finalize())
    }
}
