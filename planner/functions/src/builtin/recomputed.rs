//! Runs any aggregate over a sliding window frame, by computing it afresh from the frame's rows.
//!
//! DataFusion supports a sliding frame only for an aggregate that can retract rows, which `bit_or` and
//! `sum(DISTINCT …)` cannot.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use backsight_runtime::check_interrupt;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::Literal;

use crate::session;

/// The function `(name, like, arguments…)`, which runs the aggregate called `name` on the arguments. `like` only
/// supplies the result's type.
pub fn recomputed() -> Arc<AggregateUDF> {
    Arc::new(Recomputed(Signature::variadic_any(Volatility::Immutable)).into())
}

pub(super) const NAME: &str = "recomputed";

/// The index of the first argument that is passed to the wrapped aggregate.
const OWN: usize = 2;

#[derive(Debug, PartialEq, Eq, Hash)]
struct Recomputed(Signature);

impl AggregateUDFImpl for Recomputed {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[1].clone())
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let Some(ScalarValue::Utf8(Some(name))) = call.exprs[0].downcast_ref::<Literal>().map(Literal::value) else {
            return internal_err!("{NAME} takes a function's name");
        };
        let aggregate = AggregateExprBuilder::new(session::base()?.udaf(name)?, call.exprs[OWN..].to_vec())
            .schema(Arc::new(call.schema.clone()))
            .alias(call.name)
            .with_distinct(call.is_distinct)
            .build()?;
        Ok(Box::new(Frame { aggregate, batches: VecDeque::new() }))
    }
}

#[derive(Debug)]
struct Frame {
    aggregate: AggregateFunctionExpr,
    batches: VecDeque<Vec<ArrayRef>>,
}

impl Accumulator for Frame {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.batches.push_back(arguments[OWN..].to_vec());
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    /// Drops the oldest rows, as many as `arguments` has. Rows leave a window frame in the order in which they entered
    /// it.
    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let mut leaving = arguments[0].len();
        while let Some(batch) = self.batches.pop_front() {
            let rows = batch[0].len();
            if rows > leaving {
                self.batches.push_front(batch.iter().map(|column| column.slice(leaving, rows - leaving)).collect());
                break;
            }
            leaving -= rows;
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        check_interrupt()?;
        let mut accumulator = self.aggregate.create_accumulator()?;
        self.batches.iter().try_for_each(|batch| accumulator.update_batch(batch))?;
        accumulator.evaluate()
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.batches.capacity() * size_of::<Vec<ArrayRef>>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("{NAME} is for windows only")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("{NAME} is for windows only")
    }
}
