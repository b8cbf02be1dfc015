//! Makes users' text safe to show on a terminal.

use std::borrow::Cow;

/// Escapes, as `\n` or `\u{1b}`, each character that could move the cursor, restyle a terminal or reorder a line.
///
/// The result is for reading, not for parsing: a backslash stays as it is.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    if !text.contains(is_terminal_control) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_terminal_control(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

fn is_terminal_control(c: char) -> bool {
    // `is_control` misses Unicode's line separators, direction overrides and direction isolates, so list them here.
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_and_direction_overrides_are_spelled_out() {
        assert_eq!(escape_controls("a\n\t\x1b[2J\u{9b}\u{202e}é"), r"a\n\t\u{1b}[2J\u{9b}\u{202e}é");
    }

    #[test]
    fn ordinary_text_is_borrowed() {
        assert!(matches!(escape_controls(r#"C:\né "表""#), Cow::Borrowed(_)));
    }
}
