//! Reads the columns of a netting plan from a file, each as its kind says.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Decimal128Type, Field, Schema, SchemaRef};
use backsight_intake::{Chunk, ColumnRef, IntakeError, Pick, ReadAs, same_name};
use backsight_netting::{Column, Kind, Locator, Source};

use crate::Result;

/// The columns of a plan, and the cells of a file that they are made of.
pub(super) struct Columns<'a> {
    columns: &'a [Column],
    /// Those of each column, one after another.
    pub picks: Vec<Pick>,
    pub schema: SchemaRef,
}

impl<'a> Columns<'a> {
    pub(super) fn new(columns: &'a [Column]) -> Self {
        let (mut picks, mut fields) = (Vec::new(), Vec::new());
        for column in columns {
            let (read_as, data_type) = match column.kind {
                Kind::Amount { scale } => (ReadAs::Decimal(scale.cast_signed()), DataType::Int64),
                Kind::Number => (ReadAs::Int64, DataType::Int64),
                Kind::Date => (ReadAs::Day, DataType::Date32),
                Kind::Key | Kind::Text { .. } | Kind::Display => (ReadAs::Text, DataType::Utf8),
            };
            match &column.source {
                Source::Cell(cell) => picks.push(pick(cell, read_as)),
                Source::DebitCredit { debit, credit } => picks.extend([pick(debit, read_as), pick(credit, read_as)]),
                Source::Signed { magnitude, sign, .. } => {
                    picks.extend([pick(magnitude, read_as), pick(sign, ReadAs::Text)])
                }
            }
            fields.push(Field::new(&column.name, data_type, true));
        }
        Self { columns, picks, schema: Arc::new(Schema::new(fields)) }
    }

    /// From a chunk of its picks, one of its schema.
    pub(super) fn make(&self, picked: Chunk) -> Result<Chunk> {
        let (mut arrays, mut at) = (Vec::new(), 0);
        for Column { kind, source, .. } in self.columns {
            arrays.push(match kind {
                Kind::Amount { .. } => Arc::new(amounts(&picked, at, source)?),
                Kind::Key => keys(picked.batch.column(at)),
                _ => Arc::clone(picked.batch.column(at)),
            });
            at += if matches!(source, Source::Cell(_)) { 1 } else { 2 };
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

/// Minor units, from the cells at `at` and after.
fn amounts(chunk: &Chunk, at: usize, source: &Source) -> Result<Int64Array, IntakeError> {
    const BLANK: &str = "the amount is blank; write 0, or give the plan `debit` and `credit` if there are two columns";
    let decimals = |at: usize| chunk.batch.column(at).as_primitive::<Decimal128Type>();
    let (first, value) =
        (decimals(at), |at, row| Some(decimals(at)).filter(|cells| cells.is_valid(row)).map(|cells| cells.value(row)));
    let amount = |(row, cell): (usize, Option<i128>)| {
        let exact = match source {
            Source::Cell(_) => Some(cell.ok_or(BLANK)?),
            Source::DebitCredit { .. } => cell.unwrap_or(0).checked_sub(value(at + 1, row).unwrap_or(0)),
            Source::Signed { negative, .. } => {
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

/// Trimmed, and null where blank.
pub(super) fn keys(texts: &ArrayRef) -> ArrayRef {
    let cells = texts.as_string::<i32>();
    let (bytes, bounds) = (cells.value_data(), cells.value_offsets());
    let is_solid = |(row, cell): (usize, &[i32])| match bytes[cell[0] as usize..cell[1] as usize] {
        [] => cells.is_null(row),
        [first, .., last] | [first @ last] => first.is_ascii_graphic() && last.is_ascii_graphic(),
    };
    if bounds.windows(2).enumerate().all(is_solid) {
        return Arc::clone(texts);
    }
    Arc::new(cells.iter().map(|text| Some(text?.trim()).filter(|text| !text.is_empty())).collect::<StringArray>())
}
