//! Collects the distinct values of a group, to return as a sorted list or to aggregate, as in `sum(DISTINCT x)`.

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::error::Result;
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

use super::state::DualAccumulator;

/// The set's overhead for each value.
const ENTRY_BYTES: usize = 48;

#[derive(Debug)]
pub(super) struct DistinctValues {
    /// Encodes values as bytes that sort in the same order.
    converter: RowConverter,
    values: BTreeSet<Box<[u8]>>,
    bytes: usize,
    /// The aggregate to apply to the distinct values. Without one, the result is their list.
    then: Option<Box<dyn DualAccumulator>>,
}

impl DistinctValues {
    pub(super) fn new(input: &DataType, then: Option<Box<dyn DualAccumulator>>) -> Result<Self> {
        Ok(Self {
            converter: RowConverter::new(vec![SortField::new(input.clone())])?,
            values: BTreeSet::new(),
            bytes: 0,
            then,
        })
    }

    fn sorted(&self) -> Result<ArrayRef> {
        let parser = self.converter.parser();
        Ok(self.converter.convert_rows(self.values.iter().map(|row| parser.parse(row)))?.swap_remove(0))
    }
}

impl Accumulator for DistinctValues {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for (at, row) in self.converter.convert_columns(values)?.iter().enumerate() {
            if values[0].is_valid(at) && !self.values.contains(row.data()) {
                self.bytes += row.data().len() + ENTRY_BYTES;
                self.values.insert(row.data().into());
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![SingleRowListArrayBuilder::new(self.sorted()?).build_list_scalar()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let values = self.sorted()?;
        let Some(aggregate) = &mut self.then else {
            return Ok(SingleRowListArrayBuilder::new(values).build_list_scalar());
        };
        GroupsAccumulator::update_batch(
            aggregate.as_mut(),
            std::slice::from_ref(&values),
            &vec![0; values.len()],
            None,
            1,
        )?;
        ScalarValue::try_from_array(&GroupsAccumulator::evaluate(aggregate.as_mut(), EmitTo::All)?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
