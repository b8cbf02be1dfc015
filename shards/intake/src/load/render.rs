//! Writes a cell of any type as canonical JSON.

use std::fmt::{Debug, Write};
use std::ops::Range;

use super::cells::Cells;
use super::format;
use super::values::Values;
use crate::json;
use crate::limits::MAX_ATTRS_BYTES;

impl Cells {
    /// Appends a cell that lies inside `depth` objects and arrays. Fails as soon as `out` passes the size limit of
    /// attrs, since a small Arrow column can expand to a huge value.
    pub fn render(&self, row: usize, depth: usize, out: &mut String) -> Result<(), String> {
        match &self.values {
            _ if self.is_missing(row) => out.push_str("null"),
            Values::Null => out.push_str("null"),
            Values::Text(texts) => {
                check_size(texts.get(row).len())?;
                json::write_string(texts.get(row), out);
            }
            Values::Json(texts) => json::write_canonical(texts.get(row), depth, out)?,
            Values::Bytes(bytes) => {
                check_size(bytes.get(row).len())?;
                in_quotes(out, |out| format::hex(bytes.get(row), out));
            }
            Values::Boolean(values) => out.push_str(if values.value(row) { "true" } else { "false" }),
            Values::Signed(values) => _ = write!(out, "{}", values[row]),
            Values::Unsigned(values) => _ = write!(out, "{}", values[row]),
            Values::Float(values) => render_float(values[row], out),
            Values::Double(values) => render_float(values[row], out),
            Values::Decimal { unscaled, scale } => in_quotes(out, |out| format::decimal(unscaled[row], *scale, out)),
            Values::Temporal(ticks, kind) => in_quotes(out, |out| kind.format(ticks[row], out)).ok_or_else(|| {
                format!("the date or time stored as {} is out of range; correct it, or make it null", ticks[row])
            })?,
            Values::Dictionary { keys, values } => values.render(keys[row], depth, out)?,
            Values::List { spans, items } => render_list(items, spans.get(row), json::descend(depth)?, out)?,
            Values::Struct(fields) => {
                let members = fields.iter().map(|(name, cells)| (name.as_str(), cells, row));
                render_object(members, json::descend(depth)?, out)?;
            }
            Values::Map { spans, keys, values } => {
                render_map(keys, values, spans.get(row), json::descend(depth)?, out)?
            }
            Values::Unusable(problem) => return Err(problem.clone()),
        }
        check_size(out.len())
    }
}

pub(super) fn check_size(bytes: usize) -> Result<(), String> {
    if bytes > MAX_ATTRS_BYTES {
        return Err(format!(
            "the attrs pass the limit of 1 MiB ({MAX_ATTRS_BYTES} bytes); store large values with content_file"
        ));
    }
    Ok(())
}

fn in_quotes<T>(out: &mut String, write: impl FnOnce(&mut String) -> T) -> T {
    out.push('"');
    let result = write(out);
    out.push('"');
    result
}

/// Appends a float as JSON. It is formatted with `Debug`, which gives the shortest digits that parse back to the same
/// float, always with a point or an exponent.
fn render_float<F: Copy + Debug + Into<f64>>(value: F, out: &mut String) {
    match value.into() {
        f64::INFINITY => out.push_str("\"Infinity\""),
        f64::NEG_INFINITY => out.push_str("\"-Infinity\""),
        wide if wide.is_nan() => out.push_str("\"NaN\""),
        _ => _ = write!(out, "{value:?}"),
    }
}

fn render_list(items: &Cells, span: Range<usize>, depth: usize, out: &mut String) -> Result<(), String> {
    out.push('[');
    for item in span.clone() {
        if item > span.start {
            out.push(',');
        }
        items.render(item, depth, out)?;
    }
    out.push(']');
    Ok(())
}

fn render_object<'a>(
    members: impl Iterator<Item = (&'a str, &'a Cells, usize)>,
    depth: usize,
    out: &mut String,
) -> Result<(), String> {
    out.push('{');
    for (position, (key, cells, row)) in members.enumerate() {
        if position > 0 {
            out.push(',');
        }
        json::write_string(key, out);
        out.push(':');
        cells.render(row, depth, out)?;
    }
    out.push('}');
    Ok(())
}

fn render_map(keys: &Cells, values: &Cells, span: Range<usize>, depth: usize, out: &mut String) -> Result<(), String> {
    let mut entries = Vec::new();
    let mut scratch = String::new();
    let mut bytes = out.len();
    for entry in span {
        if keys.is_null(entry) {
            return Err("a map has a null key; give every entry a key".to_owned());
        }
        let key = keys.label(entry, &mut scratch)?;
        bytes += key.len() + "\"\":0".len();
        check_size(bytes)?;
        entries.push((key.to_owned(), entry));
    }
    json::sort_members(&mut entries)?;
    render_object(entries.iter().map(|(key, entry)| (key.as_str(), values, *entry)), depth, out)
}
