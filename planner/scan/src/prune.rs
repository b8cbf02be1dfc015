//! Skips the parts and row groups that their statistics rule out.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::SchemaRef;
use backsight_functions::session;
use backsight_store::table::{Part, Table};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{self, DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use crate::part::stored_name;

/// Rules out parts and row groups in which no row can meet some conditions.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pruner(Option<Arc<PruningPredicate>>);

impl Pruner {
    /// Builds a pruner for `conditions`. A condition that cannot be checked against statistics is ignored, which is
    /// safe because pruning only saves work.
    pub(crate) fn new(conditions: &[Expr], columns: &SchemaRef) -> Self {
        let build = || {
            let schema = DFSchema::try_from(Arc::clone(columns)).ok()?;
            let condition = conjunction(conditions.iter().cloned())?;
            let condition = session::base().ok()?.create_physical_expr(condition, &schema).ok()?;
            PruningPredicateBuilder::new().with_file_schema(Arc::clone(columns)).build(condition)
        };
        Self(build())
    }

    /// The parts that may hold a row that meets the conditions.
    pub(crate) fn parts(&self, table: &Table, parts: &[Arc<Part>]) -> Vec<Arc<Part>> {
        let bounds =
            |column: &str| table.bounds(column, parts).map(|bounds| [bounds.least, bounds.greatest, bounds.nulls]);
        let kept = self.keep(parts.iter().map(|part| part.rows).collect(), &bounds);
        parts.iter().zip(kept).filter(|(_, is_kept)| *is_kept).map(|(part, _)| Arc::clone(part)).collect()
    }

    pub(crate) fn row_groups(&self, table: &Table, footer: &ArrowReaderMetadata) -> Vec<bool> {
        let groups = footer.metadata().row_groups();
        let bounds = |column: &str| {
            // Parquet's minimum and maximum of a float column ignore NaN, so they cannot be used to skip row groups.
            let field = table.schema.field_with_name(column).ok().filter(|field| !field.data_type().is_floating())?;
            let statistics =
                StatisticsConverter::try_new(stored_name(field), footer.schema(), footer.parquet_schema()).ok()?;
            let statistics = statistics.with_missing_null_counts_as_zero(false);
            let typed = |bounds: parquet::errors::Result<ArrayRef>| cast(&bounds.ok()?, field.data_type()).ok();
            Some([
                typed(statistics.row_group_mins(groups))?,
                typed(statistics.row_group_maxes(groups))?,
                Arc::new(statistics.row_group_null_counts(groups).ok()?) as _,
            ])
        };
        self.keep(groups.iter().map(|group| group.num_rows().cast_unsigned()).collect(), &bounds)
    }

    fn keep(&self, rows: Vec<u64>, bounds: &dyn Fn(&str) -> Option<[ArrayRef; 3]>) -> Vec<bool> {
        let count = rows.len();
        self.0
            .as_ref()
            .and_then(|predicate| predicate.prune(&Containers { rows, bounds }).ok())
            .unwrap_or_else(|| vec![true; count])
    }
}

/// The statistics of some parts or row groups: their row counts, and each column's minimums, maximums and null counts.
struct Containers<'a> {
    rows: Vec<u64>,
    bounds: &'a dyn Fn(&str) -> Option<[ArrayRef; 3]>,
}

impl PruningStatistics for Containers<'_> {
    fn min_values(&self, column: &common::Column) -> Option<ArrayRef> {
        (self.bounds)(&column.name).map(|[least, ..]| least)
    }

    fn max_values(&self, column: &common::Column) -> Option<ArrayRef> {
        (self.bounds)(&column.name).map(|[_, greatest, _]| greatest)
    }

    fn null_counts(&self, column: &common::Column) -> Option<ArrayRef> {
        (self.bounds)(&column.name).map(|[.., nulls]| nulls)
    }

    fn num_containers(&self) -> usize {
        self.rows.len()
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(UInt64Array::from(self.rows.clone())))
    }

    fn contained(&self, _: &common::Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
