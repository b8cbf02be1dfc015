//! SQL expressions for use outside a query, such as the derived columns of a netting plan.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, NullBufferBuilder, RecordBatch, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::error::ArrowError;
use backsight_runtime::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use itertools::Itertools;

use super::{CompiledFormula, Formula};
use crate::Context;

/// A function from texts to a text. Arguments of other types are cast to text, and any null argument gives null.
#[derive(Clone, Copy, Debug)]
pub struct TextFunction {
    /// Its name in SQL.
    pub name: &'static str,
    /// How many arguments the function takes, or `None` for one or more.
    pub arguments: Option<usize>,
    /// Appends the result to the string, or returns false for a null result.
    pub write: fn(&[&str], &mut String) -> bool,
}

/// A deterministic SQL expression over the columns of some batches.
///
/// Creating, evaluating and dropping it all recurse through the expression, so they need a stack of
/// [`STACK_BYTES`](backsight_runtime::STACK_BYTES).
#[derive(Debug)]
pub struct Expression {
    compiled: CompiledFormula,
    data_type: DataType,
}

impl Expression {
    /// Parses and types `text`, which may call `functions` besides those of SQL.
    pub fn new(text: &str, columns: &SchemaRef, functions: &[TextFunction]) -> Result<Self> {
        let udf = |function: &TextFunction| {
            let signature = function.arguments.map_or(Signature::variadic_any(Volatility::Immutable), |count| {
                Signature::any(count, Volatility::Immutable)
            });
            Arc::new(ScalarUDF::from(Udf { function: *function, signature }))
        };
        let formula =
            Formula::parse_in(text, columns, &Context::new()?.with_functions(functions.iter().map(udf).collect()))?;
        Ok(Self { compiled: formula.compile(columns)?, data_type: formula.field.data_type().clone() })
    }

    /// The type of its values.
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// Its value for each row.
    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        Ok(self.compiled.evaluate(batch)?)
    }
}

#[derive(Debug)]
struct Udf {
    function: TextFunction,
    signature: Signature,
}

impl PartialEq for Udf {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Udf {}

impl std::hash::Hash for Udf {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        self.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> datafusion::error::Result<ColumnarValue> {
        let spell = |value: &ColumnarValue| Ok(cast(&value.to_array(call.number_rows)?, &DataType::Utf8)?);
        let arrays: Vec<_> = call.args.iter().map(spell).collect::<datafusion::error::Result<_>>()?;
        let columns = arrays.iter().map(AsArray::as_string::<i32>).collect_vec();
        let mut text = String::new();
        let mut offsets = vec![0; call.number_rows + 1];
        let mut parts = vec![""; columns.len()];
        let given = NullBuffer::union_many(arrays.iter().map(Array::nulls));
        let mut nulls = NullBufferBuilder::new(0);
        for row in 0..call.number_rows {
            parts.iter_mut().zip(&columns).for_each(|(part, column)| *part = column.value(row));
            let start = text.len();
            let is_valid =
                given.as_ref().is_none_or(|given| given.is_valid(row)) && (self.function.write)(&parts, &mut text);
            if !is_valid {
                text.truncate(start);
            }
            nulls.append(is_valid);
            offsets[row + 1] = i32::try_from(text.len()).map_err(|_| ArrowError::OffsetOverflowError(text.len()))?;
        }
        let offsets = OffsetBuffer::new(offsets.into());
        Ok(ColumnarValue::Array(Arc::new(StringArray::try_new(offsets, text.into_bytes().into(), nulls.finish())?)))
    }
}
