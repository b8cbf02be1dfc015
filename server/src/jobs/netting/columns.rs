//! Builds the columns that a netting plan declares from a ledger file, converting each to the kind (amount, date, key
//! and so on) that the plan specifies.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Decimal128Type, Field, Schema, SchemaRef};
use backsight_intake::{Chunk, ColumnRef, IntakeError, Pick, ReadAs, same_name};
use backsight_netting::{CellSource, ColumnKind, ColumnSpec, Locator};

use crate::Result;

/// A plan's columns, and the file's columns that they are computed from.
pub(super) struct PlanColumns<'a> {
    columns: &'a [ColumnSpec],
    /// The file's columns to read, in the order of the plan's columns. An amount may need two columns, such as debit
    /// and credit.
    pub picks: Vec<Pick>,
    pub schema: SchemaRef,
}

impl<'a> PlanColumns<'a> {
    pub(super) fn new(columns: &'a [ColumnSpec]) -> Self {
        let mut picks = Vec::new();
        let mut fields = Vec::new();
        for column in columns {
            let (read_as, data_type) = match column.kind {
                ColumnKind::Amount { scale } => (ReadAs::Decimal(scale.cast_signed()), DataType::Int64),
                ColumnKind::Number => (ReadAs::Int64, DataType::Int64),
                ColumnKind::Date => (ReadAs::Day, DataType::Date32),
                ColumnKind::Key | ColumnKind::Text { .. } | ColumnKind::Display => (ReadAs::Text, DataType::Utf8),
            };
            match &column.source {
                CellSource::Cell(cell) => picks.push(pick(cell, read_as)),
                CellSource::DebitCredit { debit, credit } => {
                    picks.extend([pick(debit, read_as), pick(credit, read_as)])
                }
                CellSource::Signed { magnitude, sign, .. } => {
                    picks.extend([pick(magnitude, read_as), pick(sign, ReadAs::Text)])
                }
            }
            fields.push(Field::new(&column.name, data_type, true));
        }
        Self { columns, picks, schema: Arc::new(Schema::new(fields)) }
    }

    /// Converts a chunk from the columns read from the file (`picks`) to the columns that the plan declares (`schema`).
    pub(super) fn make(&self, picked: Chunk) -> Result<Chunk> {
        let mut arrays = Vec::new();
        let mut at = 0;
        for ColumnSpec { kind, source, .. } in self.columns {
            arrays.push(match kind {
                ColumnKind::Amount { .. } => Arc::new(amounts(&picked, at, source)?),
                ColumnKind::Key => keys(picked.batch.column(at)),
                _ => Arc::clone(picked.batch.column(at)),
            });
            at += if matches!(source, CellSource::Cell(_)) { 1 } else { 2 };
        }
        Ok(Chunk { batch: RecordBatch::try_new(Arc::clone(&self.schema), arrays)?, ..picked })
    }
}

fn pick(locator: &Locator, read_as: ReadAs) -> Pick {
    match locator {
        Locator::Index(position) => Pick { column: ColumnRef::Position(*position), read_as, required: true },
        Locator::Header(name) => Pick::required(name, read_as),
    }
}

/// The amounts in minor units, such as cents. They are read from column `at`, and also from the next column if `source`
/// names two columns.
fn amounts(chunk: &Chunk, at: usize, source: &CellSource) -> Result<Int64Array, IntakeError> {
    const BLANK: &str = "the amount is blank; write 0, or give the plan `debit` and `credit` if there are two columns";
    let decimals = |at: usize| chunk.batch.column(at).as_primitive::<Decimal128Type>();
    let first = decimals(at);
    let value = |at, row| Some(decimals(at)).filter(|cells| cells.is_valid(row)).map(|cells| cells.value(row));
    let amount = |(row, cell): (usize, Option<i128>)| {
        let exact = match source {
            CellSource::Cell(_) => Some(cell.ok_or(BLANK)?),
            CellSource::DebitCredit { .. } => cell.unwrap_or(0).checked_sub(value(at + 1, row).unwrap_or(0)),
            CellSource::Signed { negative, .. } => {
                let signs = chunk.batch.column(at + 1).as_string::<i32>();
                let sign = if signs.is_valid(row) { signs.value(row) } else { "" };
                match (cell.ok_or(BLANK)?, negative.iter().any(|value| same_name(value, sign))) {
                    (..0, false) => {
                        return Err(
                            "the amount is negative, but its sign column says otherwise; leave `sign` out of the plan if amounts carry their own",
                        );
                    }
                    (magnitude, is_negative) => Some(if is_negative { -magnitude.abs() } else { magnitude }),
                }
            }
        };
        exact
            .and_then(|exact| i64::try_from(exact).ok())
            .ok_or("the amount does not fit 64 bits in minor units; lower the plan's `scale`")
    };
    let refuse = |row, problem: &str| IntakeError::Cell {
        place: chunk.place(row),
        column: chunk.batch.schema_ref().field(at).name().clone(),
        problem: problem.into(),
    };
    let mut amounts = Vec::with_capacity(first.len());
    for (row, cell) in first.iter().enumerate() {
        amounts.push(amount((row, cell)).map_err(|problem| refuse(row, problem))?);
    }
    Ok(amounts.into())
}

/// Trims each text, and makes a blank text null. If no text needs either, the array is not copied.
pub(super) fn keys(texts: &ArrayRef) -> ArrayRef {
    let cells = texts.as_string::<i32>();
    let bytes = cells.value_data();
    let bounds = cells.value_offsets();
    let is_trimmed = |(row, cell): (usize, &[i32])| match bytes[cell[0] as usize..cell[1] as usize] {
        [] => cells.is_null(row),
        [first, .., last] | [first @ last] => first.is_ascii_graphic() && last.is_ascii_graphic(),
    };
    if bounds.windows(2).enumerate().all(is_trimmed) {
        return Arc::clone(texts);
    }
    Arc::new(cells.iter().map(|text| Some(text?.trim()).filter(|text| !text.is_empty())).collect::<StringArray>())
}
