//! Compares the response parser with a general JSON parser.

use arrow::array::AsArray;
use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::value::RawValue;

use crate::response::{Candle, parse};

type ParsedRows = Vec<(Candle, Option<String>)>;

fn ours(bytes: &[u8]) -> Result<ParsedRows, String> {
    let candles = parse(bytes)?;
    let rows = candles.iter().collect_vec();
    let batch = candles.into_batch("h").unwrap();
    Ok(rows.into_iter().zip(batch["ignore"].as_string::<i32>().iter().map(|text| text.map(String::from))).collect())
}

/// A reference implementation of `text` times 10 to the `scale`, computed one digit at a time.
fn exact(text: &str, scale: i64) -> Option<i128> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut halves = unsigned.splitn(2, ['e', 'E']);
    let mantissa = halves.next()?;
    let exponent = halves.next().map_or(Some(0), |text| text.parse::<i32>().ok())?;
    let digits: Vec<_> =
        mantissa.replacen('.', "", 1).chars().map(|digit| digit.to_digit(10)).collect::<Option<_>>()?;
    let first_place = mantissa.find('.').unwrap_or(mantissa.len()) as i64 - 1 + i64::from(exponent) + scale;
    let mut total = digits.first().map(|_| 0_i128)?;
    for (at, digit) in digits.into_iter().enumerate().filter(|(_, digit)| *digit > 0) {
        let place = u32::try_from(first_place - at as i64).ok().filter(|place| *place < 38)?;
        total += i128::from(digit) * 10_i128.pow(place);
    }
    Some(if text.starts_with('-') { -total } else { total })
}

fn general(bytes: &[u8]) -> Option<ParsedRows> {
    #[derive(serde::Deserialize)]
    struct Wrapped<'a> {
        #[serde(borrow)]
        data: Vec<[&'a RawValue; 12]>,
    }

    let document = serde_json::from_slice::<&RawValue>(bytes).ok()?.get();
    let rows = match document.starts_with('{') {
        true => serde_json::from_str::<Wrapped<'_>>(document).ok()?.data,
        false => serde_json::from_str(document).ok()?,
    };
    let text = |value: &RawValue| match value.get().as_bytes()[0] {
        b'"' => serde_json::from_str::<String>(value.get()).ok(),
        b'[' | b'{' => None,
        _ => Some(value.get().to_owned()),
    };
    let row = |row: [&RawValue; 12]| {
        let integer = |at: usize| i64::try_from(exact(&text(row[at])?, 0)?).ok();
        let time = |at| integer(at).map(|time| if time >= 10_i64.pow(14) { time / 1000 } else { time });
        let amounts = [1, 2, 3, 4, 5, 7, 9, 10].into_iter().map(|at| exact(&text(row[at])?, 8));
        let amounts = amounts.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        let ignore = if row[11].get() == "null" { None } else { Some(text(row[11])?) };
        Some((Candle { integers: [time(0)?, time(6)?, integer(8)?], amounts }, ignore))
    };
    rows.into_iter().map(row).collect()
}

fn response() -> impl Strategy<Value = String> {
    let integer =
        || prop_oneof![8 => "[1-9][0-9]{0,17}", 1 => "\"-?[0-9]{1,18}\"", 1 => "-?[1-9]\\.[0-9]0{0,3}[eE]\\+?[1-9]"];
    let amount = || {
        prop_oneof![
            6 => "\"[0-9]{1,9}\\.[0-9]{8}\"",
            3 => "\"-?[0-9]{1,30}(\\.[0-9]{0,8}0{0,3})?\"",
            1 => "-?[1-9][0-9]{0,12}(\\.[0-9]{1,4})?(e-?[0-4])?",
            1 => Just(r#""\u0031.5""#.to_owned()),
        ]
    };
    let ignore = prop_oneof![4 => "\"0\"", 1 => "null|true|17\\.50", 1 => any::<String>().prop_map(|text| serde_json::json!(text).to_string())];
    let row = (prop::collection::vec(integer(), 3), prop::collection::vec(amount(), 8), ignore, "[ \t\r\n]{0,2}");
    let row = row.prop_map(|(integers, mut values, ignore, space)| {
        [0, 6, 8].into_iter().zip(integers).for_each(|(at, integer)| values.insert(at, integer));
        format!("[{space}{},{ignore}{space}]", values.join(&format!("{space},{space}")))
    });
    (prop::collection::vec(row, 0..3), 0..3).prop_map(|(rows, shape)| match (rows.join(","), shape) {
        (rows, 0) => format!("[{rows}]"),
        (rows, 1) => format!(r#"{{"meta": {{"data": [1, "]\"}}"], "n": -1.5e3}}, "data": [{rows}]}}"#),
        (rows, _) => format!(r#" {{"d\u0061ta":[ {rows} ] , "n":3}} "#),
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, cases: 512, ..Config::default() })]

    #[test]
    fn it_reads_what_a_general_parser_reads(text in response()) {
        prop_assert_eq!(ours(text.as_bytes()), Ok(general(text.as_bytes()).unwrap()));
    }

    #[test]
    fn it_agrees_with_a_general_parser_on_damaged_files(
        text in response(),
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..3_usize, prop::sample::select(&b"0019.,\"[]{}:e-+ \\\0\x0c\xff/"[..])),
            40,
        ),
    ) {
        for (at, kind, byte) in edits {
            let mut bytes = text.clone().into_bytes();
            let at = at.index(text.len());
            match kind {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
            prop_assert_eq!(ours(&bytes).ok(), general(&bytes), "{}", String::from_utf8_lossy(&bytes));
            prop_assert!(at >= text.trim_end().len() || ours(&text.as_bytes()[..at]).is_err());
        }
    }
}

fn with(column: usize, value: &str) -> Result<Candle, String> {
    let mut values = ["1"; 12];
    values[column] = value;
    Ok(ours(format!("[[{}]]", values.join(",")).as_bytes())?[0].0)
}

#[test]
fn a_value_that_does_not_fit_fails_with_its_row_and_column() {
    let most = format!("\"{}.{}\"", "9".repeat(30), "9".repeat(8));
    assert_eq!(with(4, &most).unwrap().amounts[3], 10_i128.pow(38) - 1);
    for misfit in ["\"0.000000001\"", "1e30", "null", "\"\"", "\"NaN\"", "1e99999999999"] {
        assert!(with(4, misfit).unwrap_err().starts_with("row 1: close is "), "{misfit}");
    }
    assert!(with(8, "1.5").is_err() && with(8, "9223372036854775808").is_err());
    assert_eq!(ours(b"[[1,2,3]]").unwrap_err(), "row 1: it has 3 values, not 12");
    assert_eq!(with(11, "1,1").unwrap_err(), "row 1: it has more than 12 values");
    assert_eq!(ours(br#"{"code": -1121}"#).unwrap_err(), "it has no `data`");
}

#[test]
fn microseconds_are_rounded_down_to_milliseconds() {
    assert_eq!(with(6, "1735689659999999").unwrap().integers[1], 1_735_689_659_999);
    assert_eq!(with(0, "100000000000000").unwrap().open_time(), 100_000_000_000);
    assert_eq!(with(0, "99999999999999").unwrap().open_time(), 99_999_999_999_999);
}
