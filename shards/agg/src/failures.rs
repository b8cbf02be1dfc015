//! Slices that could not be packed, and their rows in `agg_failures`.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, TimestampMillisecondArray};
use bytes::Bytes;
use chrono::DateTime;
use parquet::arrow::ArrowWriter;
use serde::{Deserialize, Serialize};

use crate::schema::UTC;
use crate::{Dataset, Result, failures_schema};

/// Why a slice is not packed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    /// The reason.
    pub error: String,
    /// When this file first failed for this reason, in RFC 3339.
    pub failed_at: String,
    /// The fingerprint (ETag, or time and size) of the slice's file. When the fingerprint changes, the slice is
    /// retried.
    pub fingerprint: String,
}

/// A Parquet file with a row for each failure.
pub(crate) fn encode(dataset: &Dataset, failures: &BTreeMap<String, Failure>) -> Result<Bytes> {
    let text =
        |of: fn(&Failure) -> &str| Arc::new(StringArray::from_iter_values(failures.values().map(of))) as ArrayRef;
    let time = |failure: &Failure| Some(DateTime::parse_from_rfc3339(&failure.failed_at).ok()?.timestamp_millis());
    let mut columns = dataset.columns(failures.len()).to_vec();
    columns.extend([
        Arc::new(StringArray::from_iter_values(failures.keys())) as ArrayRef,
        text(|failure| &failure.error),
        Arc::new(TimestampMillisecondArray::from_iter(failures.values().map(time)).with_timezone(UTC)),
        text(|failure| &failure.fingerprint),
    ]);
    let mut writer = ArrowWriter::try_new(Vec::new(), failures_schema(), None)?;
    writer.write(&RecordBatch::try_new(failures_schema(), columns)?)?;
    Ok(writer.into_inner()?.into())
}
