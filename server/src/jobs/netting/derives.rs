//! Computes the derives of a netting plan, each once.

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
    /// The columns and then the derives, as the solver takes them.
    pub schema: SchemaRef,
}

struct Step {
    place: String,
    name: String,
    expression: Expression,
    /// The columns and the derives before it.
    input: SchemaRef,
    /// The type that its values keep: text, boolean, date or integer.
    data_type: DataType,
}

impl Derives {
    pub(super) fn new(derives: &[Derive], columns: &SchemaRef) -> Result<Self> {
        // To a later derive, an earlier boolean or date is first that, and else the integer that the solver sees.
        let (mut own, mut integers, mut steps) = (columns.fields().to_vec(), columns.fields().to_vec(), Vec::new());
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

    /// From a chunk of the columns, a batch of its schema.
    pub(super) fn add_to(&self, chunk: &Chunk) -> Result<RecordBatch> {
        let mut lanes = chunk.batch.columns().to_vec();
        for step in &self.steps {
            lanes.push(step.evaluate(chunk, &lanes)?);
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), lanes)?)
    }
}

impl Step {
    fn evaluate(&self, chunk: &Chunk, lanes: &[ArrayRef]) -> Result<ArrayRef> {
        let input = lanes.iter().zip(self.input.fields()).map(|(lane, field)| cast(lane, field.data_type()));
        let input = RecordBatch::try_new(Arc::clone(&self.input), input.collect::<Result<_, _>>()?)?;
        let values = self.expression.evaluate(&input).map_err(|error| {
            // The first row that fails ends the shortest run from the top that does.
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
