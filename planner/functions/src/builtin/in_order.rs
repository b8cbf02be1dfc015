//! Order-sensitive window functions, such as `last_value` and `array_agg`, over `RANGE` and `GROUPS` frames.
//!
//! Such a frame includes the current row's *peers*: the rows that tie with it in the window's `ORDER BY`. Breaking the
//! ties would change the frames. So the ties stay, and each row passes its rank in the total order as a first argument.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, UInt64Type};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use itertools::Itertools;

/// What to compute from a frame's values. Each function takes the rank, the value, and one more argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum InOrder {
    /// The value at a position counted from 1. A negative position counts from the end.
    Nth,
    /// The values as a list.
    List,
    /// The values joined by a separator.
    Text,
}

impl InOrder {
    pub(super) const ALL: [Self; 3] = [Self::Nth, Self::List, Self::Text];

    /// The aggregate as a DataFusion function.
    pub fn function(self) -> Arc<AggregateUDF> {
        Arc::new(Function(self, Signature::any(3, Volatility::Immutable)).into())
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(InOrder, Signature);

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        ["nth_in_order", "list_in_order", "text_in_order"][self.0 as usize]
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match self.0 {
            InOrder::Nth => arguments[1].clone(),
            InOrder::List => DataType::new_list(arguments[1].clone(), true),
            InOrder::Text => DataType::LargeUtf8,
        })
    }

    fn supports_null_handling_clause(&self) -> bool {
        true
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let value_type = call.expr_fields[1].data_type().clone();
        let skips_nulls = call.ignore_nulls || self.0 == InOrder::Text;
        Ok(Box::new(Frame {
            kind: self.0,
            result: call.return_type().clone(),
            value_type,
            skips_nulls,
            values: BTreeMap::new(),
            extra: None,
        }))
    }
}

#[derive(Debug)]
struct Frame {
    kind: InOrder,
    result: DataType,
    value_type: DataType,
    skips_nulls: bool,
    values: BTreeMap<u64, ScalarValue>,
    extra: Option<ArrayRef>,
}

fn ranks(arguments: &[ArrayRef]) -> Result<Vec<u64>> {
    Ok(cast(&arguments[0], &DataType::UInt64)?.as_primitive::<UInt64Type>().values().to_vec())
}

impl Accumulator for Frame {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for (row, rank) in ranks(arguments)?
            .into_iter()
            .enumerate()
            .filter(|(row, _)| !self.skips_nulls || arguments[1].is_valid(*row))
        {
            self.values.insert(rank, ScalarValue::try_from_array(&arguments[1], row)?);
            self.extra.get_or_insert_with(|| arguments[2].slice(row, 1));
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        ranks(arguments)?.iter().for_each(|rank| drop(self.values.remove(rank)));
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Some(extra) = self.extra.as_ref().filter(|_| !self.values.is_empty()) else {
            return ScalarValue::try_from(&self.result);
        };
        let mut values = self.values.values();
        match self.kind {
            InOrder::List => {
                Ok(ScalarValue::List(ScalarValue::new_list_nullable(&values.cloned().collect_vec(), &self.value_type)))
            }
            InOrder::Text => {
                Ok(ScalarValue::LargeUtf8(Some(values.join(cast(extra, &DataType::Utf8)?.as_string::<i32>().value(0)))))
            }
            InOrder::Nth => {
                let position = cast(extra, &DataType::Int64)?.as_primitive::<Int64Type>().value(0);
                let skipped = position.unsigned_abs().wrapping_sub(1) as usize;
                if position > 0 { values.nth(skipped) } else { values.nth_back(skipped) }
                    .cloned()
                    .map_or_else(|| ScalarValue::try_from(&self.result), Ok)
            }
        }
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.values.len() * 2 * size_of::<ScalarValue>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("this function is for windows only")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("this function is for windows only")
    }
}
