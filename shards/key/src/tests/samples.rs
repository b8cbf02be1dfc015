//! Seeded generators of test values. They favour ties, shared prefixes, extremes, and the bytes `00` and `01`, which
//! keys must escape.

use std::ops::Bound;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::Union;
use proptest::test_runner::RngSeed;

use super::model::Row;
use crate::{Direction, IndexId, Value};

pub const DIRECTIONS: [Direction; 2] = [Direction::Ascending, Direction::Descending];

pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() }
}

pub fn decimal(text: &str) -> Value {
    Value::Decimal(text.parse().unwrap())
}

pub fn text(text: &str) -> Value {
    Value::Text(text.to_owned())
}

pub fn variant(discriminant: u32, payload: Option<Value>) -> Value {
    Value::Enum { discriminant, payload: payload.map(Box::new) }
}

/// The edge cases of every type, strictly ascending.
pub fn ladder() -> Vec<Value> {
    let mut all = vec![Value::Null, Value::Bool(false), Value::Bool(true)];
    all.extend([i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX].map(Value::I64));
    all.extend([0, 1, 255, 256, 1 << 63, u64::MAX].map(Value::U64));
    all.extend(["-9e2147483646", "-10", "-1.501", "-1.5", "-1", "-1e-2147483649", "0"].map(decimal));
    all.extend(["1e-2147483649", "0.099", "1", "1.0001", "1.5", "1.501", "9.99", "10", "9e2147483646"].map(decimal));
    all.extend([f64::NEG_INFINITY, f64::MIN, -1.0, -5e-324, 0.0, 5e-324, 1.0, f64::MAX, f64::INFINITY].map(Value::F64));
    all.extend([i32::MIN, -1, 0, 1, i32::MAX].map(Value::Date));
    let year_1 = -62_135_596_800_000_000_000;
    let year_10000 = 253_402_300_800_000_000_000;
    all.extend([i128::MIN, year_1, -1, 0, year_10000 - 1, i128::MAX].map(Value::Timestamp));
    all.extend(["", "\0", "\0\0", "\u{1}", "\u{2}", "a", "a\0", "aa", "b", "é", "\u{10ffff}"].map(text));
    all.extend(
        [&[][..], &[0], &[0, 255], &[1], &[254], &[255], &[255, 0], &[255, 255]].map(|b| Value::Bytes(b.into())),
    );
    all.extend([[0; 16], [1; 16], [255; 16]].map(Value::Uuid));
    all.extend([None, Some(Value::Null), Some(text("z")), Some(variant(0, None))].map(|payload| variant(0, payload)));
    all.extend([1, 256, u32::MAX].map(|discriminant| variant(discriminant, None)));
    all
}

pub fn string() -> impl Strategy<Value = String> + Clone {
    let tricky = select(&['\0', '\u{1}', '\u{2}', '\t', 'a', 'b', 'é'][..]);
    prop_oneof![2 => vec(tricky, 0..3), 1 => vec(any::<char>(), 0..24)].prop_map(String::from_iter)
}

pub fn bytes() -> impl Strategy<Value = Vec<u8>> + Clone {
    prop_oneof![2 => vec(select(&[0, 1, 2, 254, 255][..]), 0..4), 1 => vec(any::<u8>(), 0..40)]
}

fn decimals() -> impl Strategy<Value = Value> {
    let digits = prop_oneof![vec(select(&[0u8, 1, 9][..]), 1..5), vec(0u8..10, 1..60)];
    let power = prop_oneof![3 => -2..3, 1 => -2_000_000_000..2_000_000_000];
    (select(&["", "-"][..]), digits, power).prop_map(|(sign, digits, power)| {
        let digits: String = digits.iter().map(u8::to_string).collect();
        decimal(&format!("{sign}.{digits}e{power}"))
    })
}

/// One generator for each type.
fn types() -> Vec<BoxedStrategy<Value>> {
    let floats = any::<u64>().prop_map(f64::from_bits).prop_filter("NaN", |number| !number.is_nan());
    let mut types = vec![
        any::<bool>().prop_map(Value::Bool).boxed(),
        prop_oneof![-2i64..3, any::<i64>()].prop_map(Value::I64).boxed(),
        prop_oneof![0u64..3, any::<u64>()].prop_map(Value::U64).boxed(),
        decimals().boxed(),
        prop_oneof![select(&[-0.0, 0.0, -1.5, 1.5][..]), floats].prop_map(Value::F64).boxed(),
        prop_oneof![-2..3, any::<i32>()].prop_map(Value::Date).boxed(),
        prop_oneof![-2i128..3, any::<i128>()].prop_map(Value::Timestamp).boxed(),
        string().prop_map(Value::Text).boxed(),
        bytes().prop_map(Value::Bytes).boxed(),
        any::<[u8; 16]>().prop_map(Value::Uuid).boxed(),
    ];
    let payload = proptest::option::of(prop_oneof![Union::new(types.clone()), select(ladder())]);
    types.push((prop_oneof![0u32..2, any::<u32>()], payload).prop_map(|(d, payload)| variant(d, payload)).boxed());
    types
}

/// A handful of values for one component: mostly of one type, with some nulls and edge cases of any type.
pub fn column() -> impl Strategy<Value = Vec<Value>> {
    let stray = select(ladder());
    let of_type = |values| vec(prop_oneof![6 => values, 1 => Just(Value::Null), 1 => stray.clone()], 2..6);
    Union::new(types().into_iter().map(of_type))
}

pub fn index_id() -> impl Strategy<Value = IndexId> {
    prop_oneof![select(&[0, 1, 255, 256, u32::MAX][..]), any::<u32>()].prop_map(IndexId)
}

/// An index and its rows, which draw on few values so that they often tie.
#[derive(Clone, Debug)]
pub struct Table {
    pub index: IndexId,
    pub directions: Vec<Direction>,
    pub rows: Vec<Row>,
}

impl Table {
    pub fn key(&self, row: &Row) -> Vec<u8> {
        row.key(self.index, &self.directions)
    }
}

pub fn table() -> impl Strategy<Value = Table> {
    let components = vec((select(&DIRECTIONS[..]), column()), 1..=3);
    (index_id(), components, vec((any::<[usize; 3]>(), string()), 1..24)).prop_map(|(index, components, rows)| {
        let (directions, columns): (Vec<_>, Vec<_>) = components.into_iter().unzip();
        let row = |(picks, id): ([usize; 3], String)| {
            let values = columns.iter().zip(picks).map(|(column, pick)| column[pick % column.len()].clone());
            Row { values: values.collect(), id }
        };
        Table { index, directions, rows: rows.into_iter().map(row).collect() }
    })
}

/// Every valid kind of range bound on `value`.
pub fn bounds(value: &Value) -> Vec<Bound<&Value>> {
    match value {
        Value::Null => vec![Bound::Unbounded],
        _ => vec![Bound::Unbounded, Bound::Included(value), Bound::Excluded(value)],
    }
}
