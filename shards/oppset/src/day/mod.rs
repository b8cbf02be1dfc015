//! The orders of one day as a forest, in which each order links to its parent.
//!
//! An order's *id* comes from the input, and its *number* is its position in [`Day`]'s list of orders.

mod closure;

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, DynComparator, RecordBatch, UInt32Array, make_comparator, new_empty_array,
};
use arrow::compute::{SortOptions, concat, rank, take};
use arrow::datatypes::{Int32Type, Int64Type, SchemaRef, UInt64Type};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use itertools::Itertools;

pub(crate) use self::closure::Closure;
use crate::error::date;
use crate::{OppsetError, Result};

const NONE: u32 = u32::MAX;

/// The sort key of an order whose `level` or `order_by` value is missing. It sorts after every other key.
const LAST: i64 = i64::MAX;

/// How many orders have their parents looked up in one batch.
const LOOKUP_BATCH: usize = 1024;

// Column positions in `Orders::rows`.
const ID: usize = 0;
const PARENT: usize = 1;
const LEVEL: usize = 2;
const LINE: usize = 4;
const EXTRAS: usize = 5;

/// Some rows of the Orders input, all from the same day and the same file.
#[derive(Clone, Debug)]
pub struct Orders {
    /// The text that an error message puts before a row's number, such as `a.csv, line`.
    pub place: String,
    /// `order_id` with no nulls, `parent_id`, `level`, `root_id`, the row's number in the file, and any extra columns.
    pub rows: RecordBatch,
}

/// How the extra columns of the Orders input, those after the standard ones, are used. Each value here is a column's
/// position, where 0 is the first extra column.
#[derive(Clone, Debug, Default)]
pub struct Extras {
    /// The column by which an oppset's orders are sorted. If `None`, they are sorted by the `level` column.
    pub order_by: Option<usize>,
    /// The columns that are copied to `order_features.parquet`.
    pub carried: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Order {
    id: i64,
    sort_key: i64,
    parent: u32,
    /// The order's row, or `NONE` for an order that is referred to but has no row.
    row: u32,
    /// The number of the last walk that visited the order, or 0 if none has. A walk is one climb through parent links
    /// in `find_closure`, and walks are numbered from 1.
    walk: u32,
    /// The order's position among the orders of the last oppset that included it.
    local: i32,
}

/// All the orders of one day.
pub struct Day {
    day: i32,
    schema: SchemaRef,
    /// The input. Row numbers run consecutively across all the pieces.
    pieces: Vec<Orders>,
    carried: Vec<usize>,
    /// Maps an order's id to its index in `orders`. The table stores only the indexes, not the ids, so it is small
    /// enough to stay in the processor's cache.
    numbers: HashTable<u32>,
    hasher: RandomState,
    orders: Vec<Order>,
    walks: u32,
}

impl Day {
    /// Builds the day from `pieces`, which must all have `schema`. Identical rows for an order count as one. Two rows
    /// for the same order that differ are an error.
    pub fn new(day: i32, schema: &SchemaRef, pieces: Vec<Orders>, extras: &Extras) -> Result<Self> {
        let rows = pieces.iter().map(|piece| piece.rows.num_rows()).sum();
        if i32::try_from(rows).is_err() {
            return Err(OppsetError::Input(format!("{} has more than the limit of 2^31 orders", date(day))));
        }
        let mut this = Self {
            day,
            schema: Arc::clone(schema),
            pieces,
            carried: extras.carried.iter().map(|extra| EXTRAS + extra).collect(),
            numbers: HashTable::with_capacity(rows),
            hasher: RandomState::default(),
            orders: Vec::with_capacity(rows),
            walks: 0,
        };
        let repeats = this.add_rows(extras.order_by)?;
        this.check(&repeats)?;
        this.link_parents()?;
        Ok(this)
    }

    /// Returns column `at` of the day's input, concatenated across `pieces`. This is done only on demand, because most
    /// columns are never needed.
    fn column(&self, at: usize) -> Result<ArrayRef> {
        let arrays = self.pieces.iter().map(|piece| piece.rows.column(at).as_ref()).collect_vec();
        Ok(if arrays.is_empty() { new_empty_array(self.schema.field(at).data_type()) } else { concat(&arrays)? })
    }

    /// Adds an order for each distinct id in the input. For each row that repeats an earlier id, returns the row's
    /// index and the order's index in `self.orders`.
    fn add_rows(&mut self, order_by: Option<usize>) -> Result<Vec<[u32; 2]>> {
        let sorted_by = self.column(order_by.map_or(LEVEL, |extra| EXTRAS + extra))?;
        let ranks = order_by.map(|_| self.ranks(&sorted_by)).transpose()?;
        let levels = sorted_by.as_primitive_opt::<Int32Type>();
        let nulls = sorted_by.logical_nulls();
        let sort_key = |row: usize| match &ranks {
            _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => LAST,
            Some(ranks) => ranks[row].into(),
            None => levels.map_or(LAST, |levels| levels.value(row).into()),
        };
        let ids = self.pieces.iter().flat_map(|piece| piece.rows.column(ID).as_primitive::<Int64Type>().values());
        let mut repeats = Vec::new();
        for (row, &id) in (0..).zip(ids) {
            match entry(&mut self.numbers, &self.hasher, &self.orders, id) {
                Entry::Occupied(number) => repeats.push([row, *number.get()]),
                Entry::Vacant(number) => {
                    number.insert(self.orders.len() as u32);
                    self.orders.push(Order {
                        id,
                        sort_key: sort_key(row as usize),
                        parent: NONE,
                        row,
                        walk: 0,
                        local: 0,
                    });
                }
            }
        }
        Ok(repeats)
    }

    /// Checks that rows with the same order id are identical, and fails at the first that is not. Each item of
    /// `repeats` is a row that repeats an id, and the order's index in `self.orders`.
    fn check(&self, repeats: &[[u32; 2]]) -> Result<()> {
        if repeats.is_empty() {
            return Ok(());
        }
        let comparator = |at| {
            let column = self.column(at)?;
            Ok((at, make_comparator(&column, &column, SortOptions::default())?))
        };
        let compared = (0..self.schema.fields().len()).filter(|column| ![ID, LINE].contains(column));
        let comparators: Vec<(usize, DynComparator)> = compared.map(comparator).collect::<Result<_>>()?;
        for &[row, number] in repeats {
            let Order { id, row: earlier, .. } = self.orders[number as usize];
            let (row, earlier) = (row as usize, earlier as usize);
            if let Some((column, _)) = comparators.iter().find(|(_, compare)| compare(earlier, row).is_ne()) {
                return Err(OppsetError::Input(format!(
                    "{}: order {id} on {} has another {} than at {}; an order has one row a day",
                    self.place(row),
                    date(self.day),
                    self.schema.field(*column).name(),
                    self.place(earlier)
                )));
            }
        }
        Ok(())
    }

    fn ranks(&self, column: &ArrayRef) -> Result<Vec<u32>> {
        if column.logical_null_count() == column.len() {
            return Ok(Vec::new());
        }
        rank(column, None)
            .map_err(|_| OppsetError::Input(format!("orders cannot be sorted by a column of {}", column.data_type())))
    }

    fn link_parents(&mut self) -> Result<()> {
        let parents = self.column(PARENT)?.as_primitive::<Int64Type>().clone();
        let mut numbers = Vec::new();
        for start in (0..self.orders.len()).step_by(LOOKUP_BATCH) {
            let with_parent = |(number, &Order { id, row, .. }): (usize, &Order)| {
                let parent = (row != NONE && parents.is_valid(row as usize)).then(|| parents.value(row as usize))?;
                (parent >= 0 && parent != id).then_some((number, parent))
            };
            let (children, ids): (Vec<_>, Vec<_>) =
                (start..).zip(&self.orders[start..]).take(LOOKUP_BATCH).filter_map(with_parent).unzip();
            self.number_each(&ids, &mut numbers);
            children.into_iter().zip(&numbers).for_each(|(child, parent)| self.orders[child].parent = *parent);
        }
        Ok(())
    }

    /// Fills `numbers` with the index in `self.orders` of each of `ids`. The first loop guesses every index from the
    /// id's hash alone, and the second checks the guesses. The reads within each loop are independent, so their cache
    /// misses overlap.
    fn number_each(&mut self, ids: &[i64], numbers: &mut Vec<u32>) {
        let guess = |id| self.numbers.find(self.hasher.hash_one(id), |_| true);
        numbers.clear();
        numbers.extend(ids.iter().map(|id| guess(id).copied().unwrap_or(NONE)));
        for (number, id) in numbers.iter_mut().zip(ids) {
            if self.orders.get(*number as usize).is_none_or(|order| order.id != *id) {
                *number = self.number(*id);
            }
        }
    }

    /// Returns the index in `self.orders` of the order with this id. An unknown id is added as an order with no parent
    /// and no input row.
    #[cold]
    fn number(&mut self, id: i64) -> u32 {
        let unused = self.orders.len() as u32;
        let number = *entry(&mut self.numbers, &self.hasher, &self.orders, id).or_insert(unused).get();
        if number == unused {
            self.orders.push(Order { id, sort_key: LAST, parent: NONE, row: NONE, walk: 0, local: 0 });
        }
        number
    }

    fn place(&self, mut row: usize) -> String {
        for Orders { place, rows } in &self.pieces {
            if row < rows.num_rows() {
                return format!("{place} {}", rows.column(LINE).as_primitive::<UInt64Type>().value(row));
            }
            row -= rows.num_rows();
        }
        unreachable!("every row is in a piece")
    }

    /// Returns the ids of the orders that some oppset needs, directly or as an ancestor, but that have no row in the
    /// Orders input.
    pub(crate) fn missing(&self) -> impl Iterator<Item = i64> {
        self.orders
            .iter()
            .rev()
            .take_while(|order| order.row == NONE)
            .filter(|order| order.walk > 0)
            .map(|order| order.id)
    }

    pub(crate) fn carries(&self) -> bool {
        !self.carried.is_empty()
    }

    /// Returns the values, at `rows` of the day's input, of the columns that are copied to `order_features.parquet`.
    pub(crate) fn carried(&self, rows: &UInt32Array) -> Result<Vec<ArrayRef>> {
        self.carried.iter().map(|column| Ok(take(&self.column(*column)?, rows, None)?)).collect()
    }
}

#[inline(always)]
fn entry<'a>(numbers: &'a mut HashTable<u32>, hasher: &RandomState, orders: &[Order], id: i64) -> Entry<'a, u32> {
    let id_of = |number: &u32| orders[*number as usize].id;
    numbers.entry(hasher.hash_one(id), |number| id_of(number) == id, |number| hasher.hash_one(id_of(number)))
}
