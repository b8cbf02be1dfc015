//! The aggregates that depend on the order of their rows, such as `first`, `string_agg` and `mode`.
//!
//! Each row comes with a [`sort_key`](super::sort_key), so rows may arrive in any order and from any node, and no
//! operator has to sort them. A row whose key is null is left out. Values of every type are held in Arrow's row format.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, LargeStringArray, ListArray, new_null_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::row::{RowConverter, SortField};
use backsight_runtime::check_interrupt;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use datafusion::physical_expr::expressions::Literal;
use itertools::Itertools;

/// The aggregates that depend on the order of their rows. Each takes three arguments: a value, the row's sort key, and
/// a constant option, such as a position or a separator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum InOrder {
    /// The value at a position counted from 1. A negative position counts from the end.
    Nth,
    /// The values as a list.
    List,
    /// The values joined into one string, with a separator between them. They must have the type `LargeUtf8`.
    Text,
    /// The first of the most frequent values.
    Mode,
    /// The discrete percentile: the first value such that at least the given fraction of the values are at or before
    /// it.
    Percentile,
}

impl InOrder {
    pub(super) const ALL: [Self; 5] = [Self::Nth, Self::List, Self::Text, Self::Mode, Self::Percentile];

    pub(super) fn name(self) -> &'static str {
        ["nth_in_order", "list_in_order", "text_in_order", "mode_in_order", "percentile_in_order"][self as usize]
    }

    /// The aggregate as a DataFusion function.
    pub fn function(self) -> Arc<AggregateUDF> {
        Arc::new(Function(self, Signature::any(3, Volatility::Immutable)).into())
    }

    /// The type of the result, given the type of the values.
    pub fn result_type(self, value: &DataType) -> DataType {
        if self == Self::List { DataType::new_list(value.clone(), true) } else { value.clone() }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(InOrder, Signature);

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(self.0.result_type(&arguments[0]))
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format!("{}[entries]", call.name), DataType::LargeBinary, true).into()])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(OneGroup::new(Recipe::new(self.0, &call)?, false)))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(OneGroup::new(Recipe::new(self.0, &call)?, true)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(ManyGroups { recipe: Recipe::new(self.0, &call)?, groups: Vec::new(), bytes: 0 }))
    }
}

/// A sort key and an encoded value. Rows whose keys tie are thus ordered by their values.
type Entry<'a> = (&'a [u8], &'a [u8]);

fn write(entry: Entry<'_>, out: &mut Vec<u8>) {
    for bytes in [entry.0, entry.1] {
        out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        out.extend_from_slice(bytes);
    }
}

/// The entries that [`write()`] wrote.
fn read(mut bytes: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let field = move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let field;
        (field, bytes) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(field)
    };
    std::iter::from_fn(field).tuples()
}

/// How one call turns its sorted values into a result.
#[derive(Debug)]
struct Recipe {
    kind: InOrder,
    constant: ScalarValue,
    is_distinct: bool,
    value_type: DataType,
    converter: RowConverter,
}

impl Recipe {
    fn new(kind: InOrder, call: &AccumulatorArgs<'_>) -> Result<Self> {
        let Some(constant) = call.exprs[2].downcast_ref::<Literal>() else {
            return internal_err!("{} takes a constant", kind.name());
        };
        let value_type = call.expr_fields[0].data_type().clone();
        let converter = RowConverter::new(vec![SortField::new(value_type.clone())])?;
        Ok(Self { kind, constant: constant.value().clone(), is_distinct: call.is_distinct, value_type, converter })
    }

    /// Returns the position that an `Nth` call asks for, or `None` for other functions and with `DISTINCT`. Given a
    /// position `n`, only the first `n` entries need to be kept, or the last `-n` if it is negative.
    fn position(&self) -> Option<i64> {
        match self.constant {
            ScalarValue::Int64(position) if self.kind == InOrder::Nth && !self.is_distinct => position,
            _ => None,
        }
    }

    /// Calls `each` with the row number and the entry of every row whose sort key is not null.
    fn for_each(&self, arguments: &[ArrayRef], mut each: impl FnMut(usize, Entry<'_>)) -> Result<()> {
        let values = self.converter.convert_columns(&arguments[..1])?;
        for (row, key) in arguments[1].as_binary::<i32>().iter().enumerate() {
            key.into_iter().for_each(|key| each(row, (key, values.row(row).data())));
        }
        Ok(())
    }

    /// Selects the values from which a group's result is built. If there are none, the result is null.
    fn choose<'a>(&self, mut sorted: impl DoubleEndedIterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
        if let Some(position) = self.position() {
            return Vec::from_iter(nth(&mut sorted, position));
        }
        let mut seen = HashSet::new();
        let values = sorted.filter(|value| !self.is_distinct || seen.insert(*value)).collect_vec();
        Vec::from_iter(match (self.kind, &self.constant) {
            (InOrder::Nth, ScalarValue::Int64(Some(position))) => nth(&mut values.into_iter(), *position),
            (InOrder::Mode, _) => {
                let counts = values.iter().counts();
                values.iter().rev().max_by_key(|value| counts[value]).copied()
            }
            (InOrder::Percentile, ScalarValue::Decimal128(Some(fraction), _, scale)) => {
                let rank = (fraction.unsigned_abs() * values.len() as u128).div_ceil(10_u128.pow(*scale as u32));
                values.get((rank as usize).saturating_sub(1)).copied()
            }
            _ => return values,
        })
    }

    /// The result of each group, from its chosen values.
    fn results(&self, groups: &[Vec<&[u8]>]) -> Result<ArrayRef> {
        let null = self.converter.convert_columns(&[new_null_array(&self.value_type, 1)])?;
        let parser = self.converter.parser();
        let decode = |values: &mut dyn Iterator<Item = &[u8]>| -> Result<ArrayRef> {
            let decoded = self.converter.convert_rows(values.map(|value| parser.parse(value)))?;
            Ok(cast(&decoded[0], &self.value_type)?)
        };
        if !matches!(self.kind, InOrder::List | InOrder::Text) {
            return decode(&mut groups.iter().map(|group| group.first().copied().unwrap_or(null.row(0).data())));
        }
        let values = decode(&mut groups.iter().flatten().copied())?;
        if self.kind == InOrder::List {
            let item = Arc::new(Field::new_list_field(self.value_type.clone(), true));
            let offsets = OffsetBuffer::from_lengths(groups.iter().map(Vec::len));
            let nulls = groups.iter().map(|group| !group.is_empty()).collect();
            return Ok(Arc::new(ListArray::try_new(item, offsets, values, Some(nulls))?));
        }
        let separator = self.constant.try_as_str().flatten().unwrap_or_default();
        let mut texts = values.as_string::<i64>().iter().flatten();
        let joined = |group: &Vec<&[u8]>| (!group.is_empty()).then(|| texts.by_ref().take(group.len()).join(separator));
        Ok(Arc::new(groups.iter().map(joined).collect::<LargeStringArray>()))
    }
}

fn nth<T>(values: &mut impl DoubleEndedIterator<Item = T>, position: i64) -> Option<T> {
    let skipped = position.unsigned_abs().checked_sub(1)? as usize;
    if position > 0 { values.nth(skipped) } else { values.nth_back(skipped) }
}

/// The accumulator for a `GROUP BY`. Each group holds its entries serialized, and is sorted once, at the end.
struct ManyGroups {
    recipe: Recipe,
    groups: Vec<Vec<u8>>,
    bytes: usize,
}

impl ManyGroups {
    /// Adds an entry to a group, and returns how many bytes the group grew by.
    fn add(group: &mut Vec<u8>, entry: Entry<'_>, position: Option<i64>) -> usize {
        let before = group.capacity();
        if let Some(end @ (1 | -1)) = position {
            if read(group).any(|kept| (kept < entry) == (end == 1)) {
                return 0;
            }
            group.clear();
        }
        write(entry, group);
        group.capacity() - before
    }

    fn take(&mut self, emit_to: EmitTo) -> Vec<Vec<u8>> {
        let taken = emit_to.take_needed(&mut self.groups);
        self.bytes -= taken.iter().map(Vec::capacity).sum::<usize>();
        taken
    }
}

fn passes(filter: Option<&BooleanArray>, row: usize) -> bool {
    filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
}

impl GroupsAccumulator for ManyGroups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.groups.resize_with(count, Vec::new);
        let position = self.recipe.position();
        self.recipe.for_each(arguments, |row, entry| {
            if passes(filter, row) {
                self.bytes += Self::add(&mut self.groups[groups[row]], entry, position);
            }
        })
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.groups.resize_with(count, Vec::new);
        for (state, group) in states[0].as_binary::<i64>().iter().zip(groups) {
            for entry in read(state.unwrap_or_default()) {
                self.bytes += Self::add(&mut self.groups[*group], entry, self.recipe.position());
            }
        }
        Ok(())
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut states = vec![Vec::new(); arguments[0].len()];
        self.recipe.for_each(arguments, |row, entry| {
            if passes(filter, row) {
                write(entry, &mut states[row]);
            }
        })?;
        Ok(vec![Arc::new(LargeBinaryArray::from_iter_values(states))])
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(LargeBinaryArray::from_iter_values(self.take(emit_to)))])
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let groups = self.take(emit_to);
        let chosen = groups.iter().map(|group| self.recipe.choose(read(group).sorted_unstable().map(|entry| entry.1)));
        self.recipe.results(&chosen.collect_vec())
    }

    fn size(&self) -> usize {
        self.bytes + self.groups.capacity() * size_of::<Vec<u8>>()
    }
}

/// The accumulator for an aggregate without `GROUP BY`, or for a window's frame. Its entries are kept sorted, since a
/// window asks for the result after every row.
#[derive(Debug)]
struct OneGroup {
    recipe: Recipe,
    /// Whether rows will be retracted. If not, `Nth` keeps only the entries near the end that it counts from.
    is_sliding: bool,
    /// How many times each entry occurs.
    entries: BTreeMap<(Vec<u8>, Vec<u8>), usize>,
    bytes: usize,
}

/// The map's overhead for each entry.
const ENTRY_BYTES: usize = 96;

impl OneGroup {
    fn new(recipe: Recipe, is_sliding: bool) -> Self {
        Self { recipe, is_sliding, entries: BTreeMap::new(), bytes: 0 }
    }

    fn add(&mut self, state: &[u8]) {
        let position = self.recipe.position().filter(|_| !self.is_sliding);
        for (key, value) in read(state) {
            *self.entries.entry((key.to_vec(), value.to_vec())).or_default() += 1;
            self.bytes += key.len() + value.len() + ENTRY_BYTES;
            if let Some(position) = position.filter(|position| self.entries.len() as u64 > position.unsigned_abs()) {
                let dropped = if position > 0 { self.entries.pop_last() } else { self.entries.pop_first() };
                self.bytes -=
                    dropped.map_or(0, |((key, value), times)| times * (key.len() + value.len() + ENTRY_BYTES));
            }
        }
    }

    fn sorted(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.entries.iter().flat_map(|((key, value), times)| std::iter::repeat_n((&key[..], &value[..]), *times))
    }
}

impl Accumulator for OneGroup {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let position = self.recipe.position().filter(|_| !self.is_sliding);
        let mut state = Vec::new();
        self.recipe.for_each(arguments, |_, entry| {
            ManyGroups::add(&mut state, entry, position);
        })?;
        self.add(&state);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_binary::<i64>().iter().flatten().for_each(|state| self.add(state));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.recipe.for_each(arguments, |_, (key, value)| {
            if let Some((entry, times)) = self.entries.remove_entry(&(key.to_vec(), value.to_vec())) {
                self.entries.extend((times > 1).then(|| (entry, times - 1)));
                self.bytes -= key.len() + value.len() + ENTRY_BYTES;
            }
        })
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let mut state = Vec::new();
        self.sorted().for_each(|entry| write(entry, &mut state));
        Ok(vec![ScalarValue::LargeBinary(Some(state))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        check_interrupt()?;
        let chosen = self.recipe.choose(self.sorted().map(|entry| entry.1));
        ScalarValue::try_from_array(&self.recipe.results(&[chosen])?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
