//! Canonical JSON: the single form in which a value is stored, so that equal values have equal text.

use serde_json::value::RawValue;

use super::{members, read_string, syntax_problem, write_string};
use crate::error::{IntakeError, quoted};
use crate::limits::MAX_JSON_DEPTH;

/// Rewrites JSON with keys sorted by bytes, no spaces, and one spelling of each string and exponent. Numbers keep their
/// digits. A repeated key and nesting past [`MAX_JSON_DEPTH`] are refused.
pub fn canonical_json(text: &str) -> Result<String, IntakeError> {
    let mut out = String::with_capacity(text.len());
    write_canonical(text, 0, &mut out).map_err(IntakeError::Json)?;
    Ok(out)
}

/// Appends the canonical form of `text`, a value that lies inside `depth` objects and arrays.
pub(crate) fn write_canonical(text: &str, depth: usize, out: &mut String) -> Result<(), String> {
    let text = trim(text);
    match text.as_bytes().first() {
        Some(b'{') => write_object(text, descend(depth)?, out)?,
        Some(b'[') => write_array(text, descend(depth)?, out)?,
        Some(b'"') => write_string(read_string(text, &mut String::new())?, out),
        _ if is_integer(text) || matches!(text, "true" | "false" | "null") => out.push_str(text),
        _ => {
            serde_json::from_str::<&RawValue>(text).map_err(|error| syntax_problem(&error))?;
            write_number(text, out);
        }
    }
    Ok(())
}

fn write_object(text: &str, depth: usize, out: &mut String) -> Result<(), String> {
    let mut members = members(text).map_err(|error| syntax_problem(&error))?;
    sort_members(&mut members)?;
    out.push('{');
    for (position, (key, value)) in members.iter().enumerate() {
        if position > 0 {
            out.push(',');
        }
        write_string(key, out);
        out.push(':');
        write_canonical(value, depth, out)?;
    }
    out.push('}');
    Ok(())
}

fn write_array(text: &str, depth: usize, out: &mut String) -> Result<(), String> {
    let items: Vec<&RawValue> = serde_json::from_str(text).map_err(|error| syntax_problem(&error))?;
    out.push('[');
    for (position, item) in items.iter().enumerate() {
        if position > 0 {
            out.push(',');
        }
        write_canonical(item.get(), depth, out)?;
    }
    out.push(']');
    Ok(())
}

fn write_number(number: &str, out: &mut String) {
    let Some((mantissa, exponent)) = number.split_once(['e', 'E']) else {
        return out.push_str(number);
    };
    out.push_str(mantissa);
    match exponent.trim_start_matches(['+', '-', '0']) {
        "" => out.push_str("e0"),
        digits => {
            out.push_str(if exponent.starts_with('-') { "e-" } else { "e" });
            out.push_str(digits);
        }
    }
}

/// Puts the members of an object in canonical order, and refuses a repeated key.
pub(crate) fn sort_members<K: AsRef<str>, V>(members: &mut [(K, V)]) -> Result<(), String> {
    members.sort_unstable_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
    match members.windows(2).find(|pair| pair[0].0.as_ref() == pair[1].0.as_ref()) {
        Some(pair) => Err(repeated_key(pair[0].0.as_ref())),
        None => Ok(()),
    }
}

/// The message for an object that has `key` twice.
pub(crate) fn repeated_key(key: &str) -> String {
    format!("the key {} appears twice in one object; keep one", quoted(key))
}

/// Returns `depth + 1`, for entering an object or array. Fails if that exceeds the depth limit.
pub(crate) fn descend(depth: usize) -> Result<usize, String> {
    if depth >= MAX_JSON_DEPTH {
        return Err(format!("the value is nested past the limit of {MAX_JSON_DEPTH} levels"));
    }
    Ok(depth + 1)
}

/// Whether `text` is an integer as JSON writes one: an optional minus, then digits with no leading zero.
pub(crate) fn is_integer(text: &str) -> bool {
    match text.strip_prefix('-').unwrap_or(text).as_bytes() {
        [b'0'] => true,
        [b'1'..=b'9', rest @ ..] => rest.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// Trims JSON's four whitespace characters. [`str::trim`] would also accept others, which JSON does not allow.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches([' ', '\t', '\r', '\n'])
}
