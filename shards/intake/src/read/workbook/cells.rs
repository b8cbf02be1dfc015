//! Formats a sheet's cells as CSV. Text is quoted. Numbers, booleans and dates are unquoted, and in the strict forms
//! from which a column's type is inferred, such as `1234.5` and `2024-01-31`.

use std::fmt::Write;

use calamine::{DataRef, ExcelDateTime, Style};

const MILLIS_A_DAY: f64 = 86_400_000.0;

/// The first day of the year 10000, as the day number by which a spreadsheet stores a date.
const END_OF_DATES: f64 = 2_958_466.0;

/// The number of digits in a format like `00000`. Sheets use such formats to show the leading zeros of codes that are
/// stored as numbers.
pub(super) fn code_digits(style: &Style) -> Option<u8> {
    let format = &style.number_format.as_ref()?.format_code;
    u8::try_from(format.len()).ok().filter(|_| format.bytes().all(|byte| byte == b'0'))
}

pub(super) fn spell(value: &DataRef, code_digits: Option<u8>, out: &mut String) {
    match value {
        DataRef::Empty => {}
        DataRef::Int(integer) => _ = write!(out, "{integer}"),
        DataRef::Float(float) if float.is_sign_positive() && float.fract() == 0.0 => {
            _ = write!(out, "{float:0digits$}", digits = code_digits.unwrap_or(0).into())
        }
        DataRef::Float(float) => number(*float, out),
        DataRef::Bool(boolean) => _ = write!(out, "{boolean}"),
        DataRef::DateTime(moment) => date_or_time(moment, out),
        DataRef::SharedString(text) => quote(text, out),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => quote(text, out),
        DataRef::Error(error) => quote(&error.to_string(), out),
    }
}

fn quote(text: &str, out: &mut String) {
    _ = write!(out, "\"{}\"", text.replace('"', "\"\""));
}

/// Rounds a fractional number to the 15 significant digits that a spreadsheet shows and exports. The sum of 0.1 and 0.2
/// is thus written as 0.3, which is what the workbook's author saw.
fn number(float: f64, out: &mut String) {
    let shown = if float.fract() == 0.0 { float } else { format!("{float:.14e}").parse().unwrap_or(float) };
    // Adding zero drops the sign of a negative zero.
    _ = write!(out, "{}", shown + 0.0);
}

fn date_or_time(moment: &ExcelDateTime, out: &mut String) {
    let days = moment.as_f64();
    if !(0.0..END_OF_DATES).contains(&days) {
        return number(days, out);
    }
    if moment.is_duration() || days < 1.0 {
        return clock((days * MILLIS_A_DAY).round() as u64, out);
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    _ = write!(out, "{year:04}-{month:02}-{day:02}");
    let millis = ((u64::from(hour) * 60 + u64::from(minute)) * 60 + u64::from(second)) * 1000 + u64::from(milli);
    if millis > 0 {
        out.push(' ');
        clock(millis, out);
    }
}

fn clock(millis: u64, out: &mut String) {
    _ = write!(out, "{:02}:{:02}:{:02}", millis / 3_600_000, millis / 60_000 % 60, millis / 1000 % 60);
    if !millis.is_multiple_of(1000) {
        _ = write!(out, ".{:03}", millis % 1000);
    }
}
