//! Reads the ledger's input rows from Arrow batches, as cells.

use arrow::array::{Array, AsArray, Date32Array, Decimal128Array, Int64Array, RecordBatch, StringArray};
use backsight_netting::{ColumnKind, Plan};

use crate::cell::{Cell, Heading};
use crate::{ReportError, Result};

/// The headings of an input row: where it came from, then the plan's columns.
pub(crate) fn headings(plan: &Plan) -> Vec<Heading<'_>> {
    let columns = plan.columns().iter().map(|column| Heading {
        name: &column.name,
        numeric: matches!(column.kind, ColumnKind::Amount { .. } | ColumnKind::Number),
    });
    [Heading::text("File"), Heading::number("Line")].into_iter().chain(columns).collect()
}

/// A batch whose columns are known to be those of [`headings`].
pub(crate) struct InputRows<'a>(Vec<Values<'a>>);

enum Values<'a> {
    Texts(&'a StringArray),
    Integers(&'a Int64Array),
    Amounts(&'a Decimal128Array, u8),
    Dates(&'a Date32Array),
}

impl<'a> InputRows<'a> {
    pub fn new(plan: &Plan, batch: &'a RecordBatch) -> Result<Self> {
        let found = batch.num_columns();
        let wanted = plan.columns().len() + 2;
        if found != wanted {
            return Err(ReportError::Mismatch(format!("they have {found} columns, not {wanted}")));
        }
        let kinds = [&ColumnKind::Display, &ColumnKind::Number]
            .into_iter()
            .chain(plan.columns().iter().map(|column| &column.kind));
        let columns = kinds.zip(batch.columns()).enumerate().map(|(i, (kind, array))| {
            Values::new(kind, array)
                .ok_or_else(|| ReportError::Mismatch(format!("column {i} cannot come as {}", array.data_type())))
        });
        Ok(Self(columns.collect::<Result<_>>()?))
    }

    pub fn cells(&self, row: usize) -> impl Iterator<Item = Cell<'a>> {
        self.0.iter().map(move |values| values.cell(row).unwrap_or(Cell::Blank))
    }
}

impl<'a> Values<'a> {
    fn new(kind: &ColumnKind, array: &'a dyn Array) -> Option<Self> {
        Some(match *kind {
            ColumnKind::Amount { scale } => {
                let amounts: &Decimal128Array = array.as_primitive_opt()?;
                (u8::try_from(amounts.scale()) == Ok(scale)).then_some(Self::Amounts(amounts, scale))?
            }
            ColumnKind::Number => Self::Integers(array.as_primitive_opt()?),
            ColumnKind::Date => Self::Dates(array.as_primitive_opt()?),
            ColumnKind::Key | ColumnKind::Text { .. } | ColumnKind::Display => Self::Texts(array.as_string_opt()?),
        })
    }

    fn cell(&self, row: usize) -> Option<Cell<'a>> {
        match *self {
            Self::Texts(array) => array.is_valid(row).then(|| Cell::Text(array.value(row))),
            Self::Integers(array) => array.is_valid(row).then(|| Cell::Id(array.value(row))),
            Self::Amounts(array, scale) => array.is_valid(row).then(|| Cell::Amount(array.value(row), scale)),
            Self::Dates(array) => array.is_valid(row).then(|| Cell::Date(array.value(row))),
        }
    }
}
