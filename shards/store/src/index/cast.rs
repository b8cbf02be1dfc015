//! Casts JSON values to the types of index components. A cast that would lose anything gives `None`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use backsight_key::{Decimal, Value};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

const NANOS_A_SECOND: i128 = 1_000_000_000;
const NANOS_A_DAY: i128 = 86_400 * NANOS_A_SECOND;

/// A JSON value, from an attribute or from a plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    /// Null, or a missing attribute.
    Null,
    /// True or false.
    Bool(bool),
    /// The digits of a number.
    Number(&'a str),
    /// A string.
    Text(Cow<'a, str>),
    /// An array or an object, which cannot be indexed.
    Nested,
}

impl<'a> Cell<'a> {
    pub(super) fn from_json(json: &'a str) -> Self {
        match json.as_bytes() {
            [b'n', ..] => Self::Null,
            [b't', ..] => Self::Bool(true),
            [b'f', ..] => Self::Bool(false),
            [b'"', .., b'"'] if !json.contains('\\') => Self::Text(json[1..json.len() - 1].into()),
            [b'"', ..] => serde_json::from_str::<String>(json).map_or(Self::Nested, |text| Self::Text(text.into())),
            [b'[' | b'{', ..] => Self::Nested,
            _ => Self::Number(json),
        }
    }

    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Bool(value) => Some(if *value { "true" } else { "false" }),
            Self::Number(digits) => Some(digits),
            Self::Text(text) => Some(text),
            Self::Null | Self::Nested => None,
        }
    }
}

impl fmt::Display for Cell<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(formatter, "\"{text:.80}\""),
            Self::Nested => formatter.write_str("an array or an object"),
            _ => write!(formatter, "{:.80}", self.text().unwrap_or("null")),
        }
    }
}

pub(super) fn boolean(cell: &Cell<'_>) -> Option<Value> {
    cell.text()?.parse().ok().map(Value::Bool)
}

/// The text of a number. Leading zeros are refused, since indexing `007` as 7 would change the value.
fn digits<'a>(cell: &'a Cell<'_>) -> Option<&'a str> {
    cell.text().filter(|text| !matches!(text.trim_start_matches(['-', '+']).as_bytes(), [b'0', b'0'..=b'9', ..]))
}

pub(super) fn decimal(cell: &Cell<'_>) -> Option<Decimal> {
    digits(cell)?.parse().ok()
}

pub(super) fn integer<T: FromStr>(cell: &Cell<'_>) -> Option<T> {
    digits(cell)?.parse().ok().or_else(|| decimal(cell)?.to_string().parse().ok())
}

/// Casts a number to the nearest float. Returns `None` if that loses precision, that is, if printing the float with as
/// many digits as the input does not reproduce the input.
pub(super) fn float(cell: &Cell<'_>) -> Option<Value> {
    /// No float has more significant digits than this.
    const MOST_DIGITS: usize = 767;

    let text = digits(cell)?;
    let value: f64 = text.parse().ok()?;
    let Some(exact) = decimal(cell) else { return value.is_infinite().then_some(Value::F64(value)) };
    let mantissa = text.split(['e', 'E']).next()?.trim_matches(['-', '+', '0', '.']);
    let precision = mantissa.bytes().filter(u8::is_ascii_digit).count().clamp(1, MOST_DIGITS) - 1;
    let is_exact = |printed: String| printed.parse::<Decimal>().is_ok_and(|printed| printed == exact);
    (is_exact(format!("{value:e}")) || is_exact(format!("{value:.precision$e}"))).then_some(Value::F64(value))
}

pub(super) fn date(cell: &Cell<'_>) -> Option<Value> {
    let nanos = parse_time(cell.text()?).filter(|nanos| nanos % NANOS_A_DAY == 0)?;
    i32::try_from(nanos / NANOS_A_DAY).ok().map(Value::Date)
}

pub(super) fn timestamp(cell: &Cell<'_>) -> Option<Value> {
    parse_time(cell.text()?).map(Value::Timestamp)
}

/// Parses an ISO 8601 date or time into nanoseconds since 1970 UTC. A value without a time zone is read as UTC.
pub fn parse_time(text: &str) -> Option<i128> {
    let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
    if fraction.bytes().take_while(u8::is_ascii_digit).skip(9).any(|digit| digit != b'0') {
        return None;
    }
    let has_full_year =
        text.bytes().skip(usize::from(text.starts_with(['-', '+']))).take(4).all(|byte| byte.is_ascii_digit());
    let (date, rest) = NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok().filter(|_| has_full_year)?;
    let time = match rest.strip_prefix(['T', 't', ' ']) {
        Some(clock) => {
            let text = format!("{date}T{clock}");
            let zoned = |format| DateTime::parse_from_str(&text, &format!("{format}%#z")).map(|time| time.naive_utc());
            let either = |format| NaiveDateTime::parse_from_str(&text, format).or_else(|_| zoned(format)).ok();
            ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"].into_iter().find_map(either)?
        }
        None => rest.is_empty().then(|| date.and_time(NaiveTime::MIN))?,
    }
    .and_utc();
    // Reject a leap second, since it would get the same index key as the second after it.
    let nanos = Some(i128::from(time.timestamp_subsec_nanos())).filter(|nanos| *nanos < NANOS_A_SECOND)?;
    Some(i128::from(time.timestamp()) * NANOS_A_SECOND + nanos)
}
