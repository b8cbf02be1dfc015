//! `percentile_cont`, at full float precision. DataFusion's version interpolates only to millionths.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListArray};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use backsight_runtime::check_interrupt;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use datafusion::physical_expr::expressions::Literal;

use super::canonical;

/// The function `(value, fraction, is_descending)`.
pub(super) fn function() -> Arc<AggregateUDF> {
    let signature =
        Signature::exact(vec![DataType::Float64, DataType::Float64, DataType::Boolean], Volatility::Immutable);
    Arc::new(Percentile { signature, aliases: ["quantile_cont".to_owned()] }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Percentile {
    signature: Signature,
    aliases: [String; 1],
}

impl AggregateUDFImpl for Percentile {
    fn name(&self) -> &str {
        "percentile_cont"
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format!("{}[values]", call.name), DataType::new_list(DataType::Float64, true), true).into()])
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let Some(&ScalarValue::Float64(Some(fraction @ 0.0..=1.0))) =
            call.exprs[1].downcast_ref::<Literal>().map(Literal::value)
        else {
            return plan_err!("percentile_cont takes a constant from 0 to 1");
        };
        let is_descending = call.exprs[2].downcast_ref::<Literal>().map(Literal::value) == Some(&true.into());
        Ok(Box::new(Values { values: Vec::new(), fraction, is_descending, is_distinct: call.is_distinct }))
    }
}

#[derive(Debug)]
struct Values {
    values: Vec<f64>,
    fraction: f64,
    is_descending: bool,
    is_distinct: bool,
}

fn floats(array: &ArrayRef) -> impl Iterator<Item = f64> {
    array.as_primitive::<Float64Type>().iter().flatten().map(canonical)
}

impl Accumulator for Values {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.extend(floats(&values[0]));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for gone in floats(&values[0]) {
            if let Some(at) = self.values.iter().position(|value| value.to_bits() == gone.to_bits()) {
                self.values.remove(at);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let list = ListArray::from_iter_primitive::<Float64Type, _, _>([Some(self.values.iter().copied().map(Some))]);
        Ok(vec![ScalarValue::List(Arc::new(list))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        check_interrupt()?;
        self.values.sort_by(|a, b| if self.is_descending { b.total_cmp(a) } else { a.total_cmp(b) });
        let mut values = self.values.clone();
        if self.is_distinct {
            values.dedup_by_key(|value| value.to_bits());
        }
        Ok(ScalarValue::Float64(values.len().checked_sub(1).map(|last| {
            let place = self.fraction * last as f64;
            let before = values[place.floor() as usize];
            let after = values[place.ceil() as usize];
            if before == after { before } else { before + (after - before) * place.fract() }
        })))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.values.capacity() * size_of::<f64>()
    }
}
