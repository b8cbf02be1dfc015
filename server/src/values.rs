//! Parsers for the values of flags and headers.

use std::time::Duration;

use backsight_proto::SnapshotRef;
use backsight_store::parse_time;

pub(crate) fn snapshot(text: &str) -> Result<SnapshotRef, String> {
    let time = || parse_time(text).and_then(|nanos| i64::try_from(nanos.div_euclid(1000)).ok()).map(SnapshotRef::time);
    let snapshot = text.parse().ok().map(SnapshotRef::logseq).or_else(time);
    snapshot.ok_or_else(|| "give a logseq, or a time like 2024-02-29T13:30:00Z".into())
}

pub(crate) fn at_least_one(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| *count > 0).ok_or_else(|| "give a whole number, 1 or more".into())
}

/// Parses a whole number followed by the name of one of `units`, and multiplies the number by that unit's size. A
/// product that is too large becomes `u64::MAX`.
fn quantity(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()));
    let (_, size) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    (!number.is_empty()).then(|| number.parse().unwrap_or(u64::MAX).saturating_mul(*size))
}

pub(crate) fn bytes(text: &str) -> Result<usize, String> {
    let binary = [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30), ("TiB", 1 << 40)];
    let decimal = [("", 1), ("B", 1), ("kB", 1_000), ("MB", 1_000_000), ("GB", 1_000_000_000)];
    let bytes = quantity(text, &[&binary[..], &decimal].concat()).ok_or("give a whole size, like 512MiB or 4GiB")?;
    usize::try_from(bytes).ok().filter(|bytes| *bytes < usize::MAX).ok_or_else(|| "that size is too large".into())
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    const YEAR_MILLIS: u64 = 365 * 24 * 3_600_000;

    match quantity(text, &[("ms", 1), ("", 1_000), ("s", 1_000), ("m", 60_000), ("h", 3_600_000)]) {
        Some(millis @ 1..=YEAR_MILLIS) => Ok(Duration::from_millis(millis)),
        Some(_) => Err("give a time from 1ms to a year, which is 8760h".into()),
        None => Err("give a whole time, like 30s or 10m".into()),
    }
}

pub(crate) fn duration_or_zero(text: &str) -> Result<Duration, String> {
    let is_zero = ["0", "0ms", "0s", "0m", "0h"].contains(&text);
    if is_zero { Ok(Duration::ZERO) } else { duration(text) }
}

pub(crate) fn host_and_port(text: &str) -> Result<String, String> {
    let parts = text
        .trim()
        .rsplit_once(':')
        .filter(|(host, port)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok());
    let is_sound = parts.is_some() && url::Url::parse(&format!("http://{}", text.trim())).is_ok();
    is_sound.then(|| text.trim().to_owned()).ok_or_else(|| "give HOST:PORT".into())
}

/// `LOAD_COLUMN=FILE_COLUMN`.
pub(crate) fn mapping(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').map(|(target, source)| (target.trim().to_owned(), source.to_owned()));
    pair.ok_or_else(|| "give LOAD_COLUMN=FILE_COLUMN, like from=src".into())
}

/// A character, or the name of one that is hard to type or to see.
pub(crate) fn character(text: &str) -> Result<char, String> {
    match text.to_ascii_lowercase().as_str() {
        "tab" | r"\t" => Ok('\t'),
        "space" => Ok(' '),
        "comma" => Ok(','),
        "point" | "dot" => Ok('.'),
        "semicolon" => Ok(';'),
        "bar" | "pipe" => Ok('|'),
        _ => text.parse().map_err(|_| "give one character, or tab, space, comma, point, semicolon or bar".into()),
    }
}

/// Columns and the names of their types.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ColumnTypes(pub Vec<(String, String)>);

/// Parses `COLUMN:TYPE,…` or `COLUMN=TYPE,…`. A comma inside parentheses, as in `decimal(12,2)`, is not a separator.
pub(crate) fn column_types(text: &str) -> Result<ColumnTypes, String> {
    let mut depth = 0_i32;
    let separates = |character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        character == ',' && depth <= 0
    };
    let pair =
        |pair: &str| pair.rsplit_once([':', '=']).map(|(column, name)| (column.trim().into(), name.trim().into()));
    let pairs = text.split(separates).map(pair).collect::<Option<_>>();
    pairs.map(ColumnTypes).ok_or_else(|| "give COLUMN:TYPE, like zip:text,price:decimal(12,2)".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_need_a_known_unit_and_must_fit() {
        assert_eq!([bytes("3"), bytes("2 kib"), bytes("1GB")], [Ok(3), Ok(2048), Ok(1_000_000_000)]);
        assert_eq!([duration("90"), duration("5ms")], [Ok(Duration::from_secs(90)), Ok(Duration::from_millis(5))]);
        assert!(["", "1.5GiB", "-1", "3 parsecs", "99999999999TiB"].iter().all(|text| bytes(text).is_err()));
        assert!(["0", "99999999999h"].iter().all(|text| duration(text).is_err()));
    }

    #[test]
    fn column_types_split_outside_brackets() {
        let pairs = [("price (a:b)", "decimal(12,2)"), ("zip", "text")].map(|(a, b)| (a.to_owned(), b.to_owned()));
        assert_eq!(column_types("price (a:b):decimal(12,2), zip=text"), Ok(ColumnTypes(pairs.into())));
        assert!(column_types("zip").is_err());
    }

    #[test]
    fn a_snapshot_is_a_logseq_or_a_time() {
        assert_eq!(snapshot("20240229"), Ok(SnapshotRef::logseq(20_240_229)));
        assert_eq!(snapshot("1970-01-01T01:00:00.0000019+01:00"), Ok(SnapshotRef::time(1)));
        assert!(snapshot("-1").is_err() && snapshot("yesterday").is_err());
    }
}
