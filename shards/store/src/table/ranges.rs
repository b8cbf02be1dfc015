//! The least and greatest value of each column of a part, kept in the log so that a query can skip the part without
//! opening it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, StringArray, UInt64Array};
use arrow::compute::{cast, max, max_string, min, min_string};
use arrow::datatypes::{DataType, Decimal128Type, Schema};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use super::{Part, SAME_AS, Table};
use crate::format::ColumnRange;

/// The statistics of one column, with one array element for each part. A null element means unknown.
#[derive(Clone, Debug)]
pub struct Bounds {
    /// For each part, a lower bound on the column's values.
    pub least: ArrayRef,
    /// For each part, an upper bound on the column's values.
    pub greatest: ArrayRef,
    /// For each part, how many of the column's values are null.
    pub nulls: ArrayRef,
}

/// Returns the casts that turn values of `data_type` into 128-bit integers with the same order. Returns `None` unless
/// the type is an integer, `Decimal128`, `Date32` or a timestamp. Floats are left out because Parquet's minimum and
/// maximum ignore NaN.
fn path_to_integers(data_type: &DataType) -> Option<Vec<DataType>> {
    let whole = DataType::Decimal128(38, 0);
    match data_type {
        DataType::Decimal128(..) => Some(vec![data_type.clone()]),
        DataType::Date32 => Some(vec![DataType::Int32, whole]),
        DataType::Timestamp(..) => Some(vec![DataType::Int64, whole]),
        _ => data_type.is_integer().then(|| vec![whole]),
    }
}

/// The least or greatest of the row groups' bounds, or `None` if any row group lacks one.
fn extreme(bounds: ArrayRef, greatest: bool) -> Option<Vec<u8>> {
    let bounds = Some(bounds).filter(|bounds| bounds.null_count() == 0)?;
    if let Some(texts) = bounds.as_string_opt::<i32>() {
        return if greatest { max_string(texts) } else { min_string(texts) }.map(|text| text.as_bytes().to_vec());
    }
    let integers =
        path_to_integers(bounds.data_type())?.iter().try_fold(bounds, |bounds, step| cast(&bounds, step).ok())?;
    let integers = integers.as_primitive::<Decimal128Type>();
    if greatest { max(integers) } else { min(integers) }.map(|integer| integer.to_le_bytes().to_vec())
}

pub(crate) fn of_constant(value: &ArrayRef) -> ColumnRange {
    let [least, greatest] = [false, true].map(|greatest| extreme(Arc::clone(value), greatest));
    ColumnRange { least, greatest, nulls: Some(0) }
}

/// Returns the least and greatest value of each column of `table` in one Parquet file. They come from the file's
/// footer, or from `constants` for a column that the file omits because it has a single value.
pub(super) fn ranges(file: &ArrowReaderMetadata, table: &Schema, constants: &[(&str, ArrayRef)]) -> Vec<ColumnRange> {
    let range = |name: &str| {
        if let Some((_, value)) = constants.iter().find(|(constant, _)| *constant == name) {
            return Some(of_constant(value));
        }
        let statistics = StatisticsConverter::try_new(name, file.schema(), file.parquet_schema())
            .ok()?
            .with_missing_null_counts_as_zero(false);
        let groups = file.metadata().row_groups();
        Some(ColumnRange {
            least: extreme(statistics.row_group_mins(groups).ok()?, false),
            greatest: extreme(statistics.row_group_maxes(groups).ok()?, true),
            nulls: statistics.row_group_null_counts(groups).ok()?.iter().sum(),
        })
    };
    table
        .fields()
        .iter()
        .map(|field| range(field.metadata().get(SAME_AS).unwrap_or(field.name())).unwrap_or_default())
        .collect()
}

impl Table {
    /// The bounds of a column in each of `parts`, in the column's type.
    pub fn bounds(&self, column: &str, parts: &[Arc<Part>]) -> Option<Bounds> {
        let (at, field) = self.schema.column_with_name(column)?;
        let ranges = || parts.iter().map(|part| part.ranges.get(at));
        let values = |side: fn(&ColumnRange) -> Option<&[u8]>| -> Option<ArrayRef> {
            let bounds = ranges().map(|range| side(range?));
            if *field.data_type() == DataType::Utf8 {
                return Some(Arc::new(bounds.map(|text| str::from_utf8(text?).ok()).collect::<StringArray>()));
            }
            let mut path = path_to_integers(field.data_type())?;
            let integers: Decimal128Array =
                bounds.map(|bytes| bytes?.try_into().ok().map(i128::from_le_bytes)).collect();
            let integers: ArrayRef = Arc::new(integers.with_data_type(path.pop()?));
            path.iter().chain([field.data_type()]).try_fold(integers, |bounds, step| cast(&bounds, step).ok())
        };
        Some(Bounds {
            least: values(|range| range.least.as_deref())?,
            greatest: values(|range| range.greatest.as_deref())?,
            nulls: Arc::new(ranges().map(|range| range?.nulls).collect::<UInt64Array>()),
        })
    }
}
