//! Evaluates a netting plan's *derives*: SQL expressions that add columns, each from the columns and derives before it.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_intake::{Chunk, ReadAs, convert};
use backsight_netting::{Derive, normalize_ref, pair_key, tuple_key};
use backsight_planner::{Expression, TextFunction};

use super::columns::keys;
use crate::{Error, Result};

const FUNCTIONS: [TextFunction; 3] = [
    TextFunction {
        name: "pair_key",
        arguments: Some(2),
        write: |parts, out| {
            pair_key(parts[0], parts[1], out);
            true
        },
    },
    TextFunction {
        name: "tuple_key",
        arguments: None,
        write: |parts, out| {
            tuple_key(parts.iter().copied(), out);
            true
        },
    },
    TextFunction { name: "normalize_ref", arguments: Some(1), write: |parts, out| normalize_ref(parts[0], out) },
];

pub(super) struct Derives {
    steps: Vec<Step>,
    /// The schema of the solver's input: the netting plan's columns, followed by the columns that it derives by SQL.
    pub schema: SchemaRef,
}

struct Step {
    place: String,
    name: String,
    expression: Expression,
    /// The schema that the expression reads: the netting plan's columns, and the columns derived before this one.
    input: SchemaRef,
    /// The type that the values are stored as: text, boolean, date or integer.
    data_type: DataType,
}

impl Derives {
    pub(super) fn new(derives: &[Derive], columns: &SchemaRef) -> Result<Self> {
        // An expression may use the columns derived before it. It is first parsed with those columns in their own types
        // (`own`). If that fails, it is parsed with the boolean and date ones as integers (`integers`), which is how
        // the solver sees them.
        let mut own = columns.fields().to_vec();
        let mut integers = columns.fields().to_vec();
        let mut steps = Vec::new();
        for (at, Derive { name, value }) in derives.iter().enumerate() {
            let place = format!("derive[{at}].value");
            let parse = |fields: &Vec<_>| {
                let input = Arc::new(Schema::new(fields.clone()));
                Expression::new(value, &input, &FUNCTIONS).map(|expression| (expression, input))
            };
            let (expression, input) =
                parse(&own).or_else(|error| parse(&integers).map_err(|_| Error::mistake(&place, error)))?;
            let data_type = match expression.data_type() {
                kept @ (DataType::Utf8 | DataType::Boolean) => kept.clone(),
                DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => DataType::Date32,
                number if number.is_numeric() => DataType::Int64,
                other => {
                    return Err(Error::mistake(
                        place,
                        format_args!("it gives {other}, and a lane is text, a boolean, a date or a whole number"),
                    ));
                }
            };
            own.push(Arc::new(Field::new(name, data_type.clone(), true)));
            integers.push(Arc::new(Field::new(
                name,
                if data_type == DataType::Utf8 { DataType::Utf8 } else { DataType::Int64 },
                true,
            )));
            steps.push(Step { place, name: name.clone(), expression, input, data_type });
        }
        Ok(Self { steps, schema: Arc::new(Schema::new(own)) })
    }

    /// Computes the derived columns for a chunk of the ledger, and returns the chunk's columns followed by them.
    pub(super) fn add_to(&self, chunk: &Chunk) -> Result<RecordBatch> {
        let mut columns = chunk.batch.columns().to_vec();
        for step in &self.steps {
            columns.push(step.evaluate(chunk, &columns)?);
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

impl Step {
    fn evaluate(&self, chunk: &Chunk, columns: &[ArrayRef]) -> Result<ArrayRef> {
        let input = columns.iter().zip(self.input.fields()).map(|(column, field)| cast(column, field.data_type()));
        let input = RecordBatch::try_new(Arc::clone(&self.input), input.collect::<Result<_, _>>()?)?;
        let values = self.expression.evaluate(&input).map_err(|error| {
            // Find the first row that fails, by a binary search for the shortest prefix of the batch that fails.
            let row = Vec::from_iter(1..input.num_rows())
                .partition_point(|rows| self.expression.evaluate(&input.slice(0, *rows)).is_ok());
            let error = self.expression.evaluate(&input.slice(row, 1)).err().unwrap_or(error);
            Error::mistake(format_args!("{}: {}", self.place, chunk.place(row)), error)
        })?;
        let read_as = match self.data_type {
            DataType::Utf8 => return Ok(keys(&values)),
            _ if *values.data_type() == self.data_type => return Ok(values),
            DataType::Date32 => ReadAs::Date,
            _ => ReadAs::Int64,
        };
        let values = Chunk { batch: RecordBatch::try_from_iter([(&self.name, values)])?, ..chunk.clone() };
        convert(&values, 0, read_as).map_err(|error| Error::mistake(&self.place, error))
    }
}
