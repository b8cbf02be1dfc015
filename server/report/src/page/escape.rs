//! Users' text in HTML.

use std::fmt::{self, Display, Write};

/// Escapes text for HTML. Characters that would be invisible, or would reorder their neighbours, are shown as `\u{…}`.
pub(super) struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => out.write_str("&amp;"),
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '"' => out.write_str("&quot;"),
            '\'' => out.write_str("&#39;"),
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => write!(out, "{}", c.escape_default()),
            _ if c.is_control() => write!(out, "{}", c.escape_default()),
            _ => out.write_char(c),
        })
    }
}
