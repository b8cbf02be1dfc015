//! Writes a cell as plain text or as JSON. Everything appended is UTF-8.

use serde_json::value::RawValue;

use crate::cell::Cell;

const HEX: &[u8; 16] = b"0123456789abcdef";

/// Appends the cell with no quotes: nothing for a null, and JSON for a nested value.
pub(crate) fn plain(cell: Cell<'_>, out: &mut Vec<u8>) {
    match cell {
        Cell::Null => {}
        Cell::Scalar(scalar, bytes) => scalar.write_text(bytes, out),
        Cell::Text(text) | Cell::Json(text) => out.extend_from_slice(text.as_bytes()),
        Cell::Binary(bytes) => out.extend(bytes.iter().flat_map(|&byte| hex(byte))),
        Cell::Boolean(_) | Cell::List(..) | Cell::Map(..) | Cell::Struct(..) => json(cell, out),
    }
}

/// Appends the cell as JSON on one line.
pub(crate) fn json(cell: Cell<'_>, out: &mut Vec<u8>) {
    match cell {
        Cell::Null => out.extend_from_slice(b"null"),
        Cell::Boolean(value) => out.extend_from_slice(if value { b"true" } else { b"false" }),
        Cell::Scalar(scalar, bytes) if scalar.is_json_number(bytes) => scalar.write_text(bytes, out),
        Cell::Scalar(..) | Cell::Binary(_) => {
            out.push(b'"');
            plain(cell, out);
            out.push(b'"');
        }
        Cell::Text(text) => json_string(text.as_bytes(), out),
        Cell::Json(text) => embed(text, out),
        Cell::List(items, rows) => enclose(b"[]", rows, out, |row, out| json(items.cell(row), out)),
        Cell::Map([keys, values], rows) => enclose(b"{}", rows, out, |row, out| {
            json_key(keys.cell(row), out);
            out.push(b':');
            json(values.cell(row), out);
        }),
        Cell::Struct(members, row) => enclose(b"{}", members, out, |member, out| {
            json_string(member.name.as_bytes(), out);
            out.push(b':');
            json(member.cell(row), out);
        }),
    }
}

/// Appends UTF-8 text as a JSON string.
pub(super) fn json_string(mut text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    while let Some(at) = text.iter().position(|&byte| byte < 0x20 || byte == b'"' || byte == b'\\') {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            b'\n' => out.extend_from_slice(br"\n"),
            b'\r' => out.extend_from_slice(br"\r"),
            b'\t' => out.extend_from_slice(br"\t"),
            byte @ (b'"' | b'\\') => out.extend([b'\\', byte]),
            byte => out.extend(br"\u00".iter().copied().chain(hex(byte))),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
    out.push(b'"');
}

/// Appends a map's key, as a string whatever its type, since JSON allows no other keys.
fn json_key(key: Cell<'_>, out: &mut Vec<u8>) {
    let start = out.len();
    let is_flat = matches!(key, Cell::Null | Cell::Boolean(_) | Cell::Scalar(..));
    json(key, out);
    if out[start] != b'"' {
        if is_flat {
            out.insert(start, b'"');
            out.push(b'"');
        } else {
            let nested = out.split_off(start);
            json_string(&nested, out);
        }
    }
}

/// Appends JSON text on one line. Invalid JSON is written as a quoted string, because it could otherwise split the row
/// over two lines, or close its value early and add false columns to the row.
fn embed(text: &str, out: &mut Vec<u8>) {
    match serde_json::from_str::<&RawValue>(text) {
        // In valid JSON a line break can only be white space.
        Ok(raw) => out.extend(raw.get().bytes().map(|byte| if matches!(byte, b'\n' | b'\r') { b' ' } else { byte })),
        Err(_) => json_string(text.as_bytes(), out),
    }
}

fn enclose<T>(
    brackets: &[u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    write_item: impl Fn(T, &mut Vec<u8>),
) {
    out.push(brackets[0]);
    for (position, item) in items.into_iter().enumerate() {
        if position > 0 {
            out.push(b',');
        }
        write_item(item, out);
    }
    out.push(brackets[1]);
}

fn hex(byte: u8) -> [u8; 2] {
    [HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]
}
