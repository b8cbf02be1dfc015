//! `opaque`, an identity function that hides a value from the optimizer.

use std::sync::LazyLock;

use arrow::datatypes::{DataType, Field, FieldRef};
use backsight_runtime::check_interrupt;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility, lit,
};

pub(super) static OPAQUE: LazyLock<ScalarUDF> = LazyLock::new(|| {
    Opaque(Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::Any(3)], Volatility::Volatile)).into()
});

/// Wraps a value so that the optimizer can assume nothing about it. DataFusion treats any function of constants as a
/// constant, so the call gets an extra argument that is not constant. Give two equal values a different `salt` each to
/// hide that they are equal.
///
/// Each evaluation is also a point at which the query can be interrupted.
pub fn opaque(value: Expr, salt: u64) -> Expr {
    OPAQUE.call(vec![value, OPAQUE.call(Vec::new()), lit(salt)])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Opaque(Signature);

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        "opaque"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(call.arg_fields.first().cloned().unwrap_or_else(|| Field::new(self.name(), DataType::Null, true).into()))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        check_interrupt()?;
        Ok(call.args.into_iter().next().unwrap_or(ColumnarValue::Scalar(ScalarValue::Null)))
    }
}
