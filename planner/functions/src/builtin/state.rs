//! Builds DataFusion accumulators from a small mergeable state.
//!
//! DataFusion has two traits for an aggregate: `Accumulator` for one group, and `GroupsAccumulator` for many. Implement
//! [`AggregateState`], and [`StateAccumulator`] provides both.

use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryBuilder, BooleanArray};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

type Native<F> = <<F as AggregateState>::Input as ArrowPrimitiveType>::Native;

/// The state of one group. Adding and merging must commute and associate exactly.
pub(crate) trait AggregateState: Clone + Default + Send + Sync + 'static {
    /// What the arguments are cast to.
    type Input: ArrowPrimitiveType;

    /// Roughly how many bytes one state holds on the heap.
    const HEAP_BYTES: usize = 0;

    /// Whether a row can be taken out again, as a sliding window needs.
    const RETRACTS: bool = true;

    /// Adds a row that has no null. `first` and `last` are its first and last arguments, which are the same for an
    /// aggregate of one argument. `times` is 1 to add the row, or -1 to retract it.
    fn add(&mut self, first: Native<Self>, last: Native<Self>, times: i64);

    fn write(&self, out: &mut Vec<u8>);

    /// Adds a state that [`Self::write`] wrote.
    fn merge(&mut self, bytes: &[u8]) -> Option<()>;
}

/// Computes each group's result from its state.
pub(crate) type Finish<F> = Box<dyn Fn(&[F]) -> Result<ArrayRef> + Send + Sync>;

/// Holds a state for each group.
pub(crate) struct StateAccumulator<F> {
    states: Vec<F>,
    finish: Finish<F>,
}

/// An accumulator that implements both of DataFusion's traits.
pub(crate) trait DualAccumulator: Accumulator + GroupsAccumulator {}

impl<F: AggregateState> DualAccumulator for StateAccumulator<F> {}

impl<F: AggregateState> StateAccumulator<F> {
    pub(crate) fn boxed(finish: impl Fn(&[F]) -> Result<ArrayRef> + Send + Sync + 'static) -> Box<dyn DualAccumulator> {
        Box::new(Self { states: Vec::new(), finish: Box::new(finish) })
    }

    fn only(&mut self) -> &mut F {
        self.states.resize(1, F::default());
        &mut self.states[0]
    }
}

/// Calls `each` with every row that passes the filter and has no null.
#[inline]
fn for_each_row<F: AggregateState>(
    values: &[ArrayRef],
    filter: Option<&BooleanArray>,
    mut each: impl FnMut(usize, Native<F>, Native<F>),
) -> Result<()> {
    // Downcast before trying a cast, so that a decimal keeps its own precision and scale.
    let input = |array: &ArrayRef| match array.as_primitive_opt::<F::Input>() {
        Some(array) => Ok(array.clone()),
        None => cast(array, &F::Input::DATA_TYPE).map(|array| array.as_primitive::<F::Input>().clone()),
    };
    let first = input(&values[0])?;
    let last = input(&values[values.len() - 1])?;
    let passed =
        filter.and_then(|filter| NullBuffer::union(filter.nulls(), Some(&NullBuffer::new(filter.values().clone()))));
    let (firsts, lasts) = (first.values(), last.values());
    match NullBuffer::union(NullBuffer::union(first.nulls(), last.nulls()).as_ref(), passed.as_ref()) {
        Some(valid) => valid.valid_indices().for_each(|row| each(row, firsts[row], lasts[row])),
        None => firsts.iter().zip(lasts).enumerate().for_each(|(row, (first, last))| each(row, *first, *last)),
    }
    Ok(())
}

fn write_all<F: AggregateState>(states: &[F]) -> ArrayRef {
    let mut builder = BinaryBuilder::with_capacity(states.len(), 0);
    let mut bytes = Vec::new();
    for state in states {
        bytes.clear();
        state.write(&mut bytes);
        builder.append_value(&bytes);
    }
    Arc::new(builder.finish())
}

fn merge_one<F: AggregateState>(state: &mut F, bytes: Option<&[u8]>) -> Result<()> {
    bytes
        .map_or(Some(()), |bytes| state.merge(bytes))
        .ok_or_else(|| internal_datafusion_err!("a partial aggregate is torn"))
}

impl<F: AggregateState> GroupsAccumulator for StateAccumulator<F> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.states.resize(count, F::default());
        for_each_row::<F>(values, filter, |row, first, last| self.states[groups[row]].add(first, last, 1))
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.states.resize(count, F::default());
        states[0]
            .as_binary::<i32>()
            .iter()
            .zip(groups)
            .try_for_each(|(bytes, group)| merge_one(&mut self.states[*group], bytes))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut states = vec![F::default(); values[0].len()];
        for_each_row::<F>(values, filter, |row, first, last| states[row].add(first, last, 1))?;
        Ok(vec![write_all(&states)])
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![write_all(&emit_to.take_needed(&mut self.states))])
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        (self.finish)(&emit_to.take_needed(&mut self.states))
    }

    fn size(&self) -> usize {
        self.states.capacity() * (size_of::<F>() + F::HEAP_BYTES)
    }
}

impl<F: AggregateState> Accumulator for StateAccumulator<F> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let state = self.only();
        for_each_row::<F>(values, None, |_, first, last| state.add(first, last, 1))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_binary::<i32>().iter().try_for_each(|bytes| merge_one(self.only(), bytes))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&write_all(std::slice::from_ref(self.only())), 0)?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.only();
        ScalarValue::try_from_array(&(self.finish)(&self.states)?, 0)
    }

    fn supports_retract_batch(&self) -> bool {
        F::RETRACTS
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let state = self.only();
        for_each_row::<F>(values, None, |_, first, last| state.add(first, last, -1))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + GroupsAccumulator::size(self)
    }
}

impl<F> Debug for StateAccumulator<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(std::any::type_name::<F>())
    }
}
