//! The reference model: an ordering of values that shares no code with the encoder.

use std::cmp::Ordering;

use crate::{Decimal, Direction, IndexId, Value, entry_key};

/// An artifact's id, and its value for each indexed field.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub values: Vec<Value>,
    pub id: String,
}

impl Row {
    pub fn key(&self, index: IndexId, directions: &[Direction]) -> Vec<u8> {
        entry_key(index, directions, &self.values, &self.id).unwrap()
    }
}

pub fn compare_rows(directions: &[Direction], a: &Row, b: &Row) -> Ordering {
    let components = directions.iter().zip(a.values.iter().zip(&b.values));
    components
        .map(|(direction, (a, b))| compare_in(*direction, a, b))
        .find(|order| order.is_ne())
        .unwrap_or_else(|| a.id.chars().cmp(b.id.chars()))
}

pub fn compare_in(direction: Direction, a: &Value, b: &Value) -> Ordering {
    match direction {
        Direction::Ascending => compare(a, b),
        Direction::Descending => compare(b, a),
    }
}

pub fn compare(a: &Value, b: &Value) -> Ordering {
    match (a, b) {
        (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
        (Value::I64(a), Value::I64(b)) => a.cmp(b),
        (Value::U64(a), Value::U64(b)) => a.cmp(b),
        (Value::Decimal(a), Value::Decimal(b)) => compare_decimals(a, b),
        (Value::F64(a), Value::F64(b)) => a.partial_cmp(b).unwrap(),
        (Value::Date(a), Value::Date(b)) => a.cmp(b),
        (Value::Timestamp(a), Value::Timestamp(b)) => a.cmp(b),
        (Value::Text(a), Value::Text(b)) => a.chars().cmp(b.chars()),
        (Value::Bytes(a), Value::Bytes(b)) => a.cmp(b),
        (Value::Uuid(a), Value::Uuid(b)) => a.cmp(b),
        (Value::Enum { discriminant: a, payload: p }, Value::Enum { discriminant: b, payload: q }) => {
            a.cmp(b).then_with(|| match (p, q) {
                (Some(p), Some(q)) => compare(p, q),
                _ => p.is_some().cmp(&q.is_some()),
            })
        }
        _ => rank(a).cmp(&rank(b)),
    }
}

/// The sort position of a value's type. The match has no wildcard, so a new type does not compile until it is ranked.
fn rank(value: &Value) -> u8 {
    match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::I64(_) => 2,
        Value::U64(_) => 3,
        Value::Decimal(_) => 4,
        Value::F64(_) => 5,
        Value::Date(_) => 6,
        Value::Timestamp(_) => 7,
        Value::Text(_) => 8,
        Value::Bytes(_) => 9,
        Value::Uuid(_) => 10,
        Value::Enum { .. } => 11,
    }
}

/// Compares two decimals digit by digit, with each digit given its number's sign. The highest decimal place at which
/// they differ decides the order.
fn compare_decimals(a: &Decimal, b: &Decimal) -> Ordering {
    let a = places(&a.to_string());
    let b = places(&b.to_string());
    let digit = |number: &[(i64, i64)], place| number.iter().find(|(at, _)| *at == place).map_or(0, |(_, d)| *d);
    let decisive = a.iter().chain(&b).map(|(at, _)| *at).filter(|at| digit(&a, *at) != digit(&b, *at)).max();
    decisive.map_or(Ordering::Equal, |at| digit(&a, at).cmp(&digit(&b, at)))
}

/// Each digit of a written number, as its power of ten and its signed value.
fn places(text: &str) -> Vec<(i64, i64)> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |text| (-1, text));
    let (mantissa, power) = text.split_once('e').unwrap_or((text, "0"));
    let top = power.parse::<i64>().unwrap() + mantissa.find('.').unwrap_or(mantissa.len()) as i64;
    let digits = mantissa.chars().filter_map(|c| c.to_digit(10));
    digits.zip(1..).map(|(digit, i)| (top - i, sign * i64::from(digit))).collect()
}
