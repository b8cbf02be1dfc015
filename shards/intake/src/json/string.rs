//! Escapes and unescapes JSON strings.

use super::syntax_problem;

fn needs_escape(byte: u8) -> bool {
    byte < 0x20 || byte == b'"' || byte == b'\\'
}

/// Appends `text` as a JSON string, escaping only what JSON requires, in the shortest way.
pub(crate) fn write_string(text: &str, out: &mut String) {
    out.push('"');
    let mut rest = text;
    while let Some(at) = rest.bytes().position(needs_escape) {
        out.push_str(&rest[..at]);
        match rest.as_bytes()[at] {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            0x08 => out.push_str("\\b"),
            0x0c => out.push_str("\\f"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            control => out.push_str(&format!("\\u{control:04x}")),
        }
        rest = &rest[at + 1..];
    }
    out.push_str(rest);
    out.push('"');
}

/// Unquotes the JSON string `json`. The result borrows from `json`, or from `scratch` if there are escapes.
pub(crate) fn read_string<'a>(json: &'a str, scratch: &'a mut String) -> Result<&'a str, String> {
    if let Some(inner) = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'))
        && !inner.bytes().any(needs_escape)
    {
        return Ok(inner);
    }
    *scratch = serde_json::from_str(json).map_err(|error| {
        if serde_json::from_str::<serde::de::IgnoredAny>(json).is_ok() {
            "a \\u escape is half of a surrogate pair; write both halves, or the character itself".to_owned()
        } else {
            syntax_problem(&error)
        }
    })?;
    Ok(scratch)
}
