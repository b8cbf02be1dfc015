//! SIMDFilter: finds the rows of a batch in which a column has one of a list of values.
//!
//! A filter that directly follows a scan is usually pushed into the scan, where the store runs the same SIMD code.

use std::collections::BTreeSet;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::datatypes::Int64Type;
use backsight_store::simd::{self, Kernels};
use backsight_store::{Column, routing_hash};
use itertools::Itertools;

use crate::plan::Predicate;

pub(super) struct InListFilter {
    kernels: Kernels,
    tags: Vec<(Column, Vec<u32>)>,
    /// Each column's allowed values, and their hashes. Hashes rule most rows out, and the remaining rows are compared
    /// as text.
    texts: Vec<(Column, Vec<u32>, BTreeSet<String>)>,
}

fn hash(text: &str) -> u32 {
    routing_hash(text.as_bytes()) as u32
}

impl InListFilter {
    pub(super) fn new(predicate: &Predicate, kernels: Kernels) -> Self {
        let hashes = |texts: &BTreeSet<String>| texts.iter().map(|text| hash(text)).sorted_unstable().collect();
        Self {
            kernels,
            tags: predicate
                .tags
                .iter()
                .map(|(column, tags)| (*column, tags.iter().map(|tag| tag.0).collect()))
                .collect(),
            texts: predicate.texts.iter().map(|(column, texts)| (*column, hashes(texts), texts.clone())).collect(),
        }
    }

    pub(super) fn passing(&self, batch: &RecordBatch) -> BooleanBuffer {
        let mut mask = simd::full_mask(batch.num_rows());
        for (column, wanted) in &self.tags {
            let tags =
                batch[column.name()].as_primitive::<Int64Type>().values().iter().map(|tag| *tag as u32).collect_vec();
            self.kernels.keep_any_of(&tags, wanted, &mut mask);
        }
        for (column, hashes, wanted) in &self.texts {
            let texts = batch[column.name()].as_string::<i32>();
            self.kernels.keep_any_of(
                &(0..texts.len()).map(|row| hash(texts.value(row))).collect_vec(),
                hashes,
                &mut mask,
            );
            simd::for_each_kept(&mask.clone(), |row| {
                mask[row / 64] ^= u64::from(!wanted.contains(texts.value(row))) << (row % 64)
            });
        }
        let passing = BooleanBuffer::new(Buffer::from_iter(mask.into_iter().map(u64::to_le)), 0, batch.num_rows());
        let columns = self.tags.iter().map(|(column, _)| column).chain(self.texts.iter().map(|(column, ..)| column));
        columns
            .filter_map(|column| batch[column.name()].nulls())
            .fold(passing, |passing, valid| &passing & valid.inner())
    }
}
