//! Splits a JSON object into its keys and the untouched text of its values.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// The members of the object `text` in their written order, repeated keys included. The syntax is checked throughout.
pub(crate) fn members(text: &str) -> Result<Vec<(Cow<'_, str>, &str)>, serde_json::Error> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let members = parser.deserialize_map(Members)?;
    parser.end()?;
    Ok(members)
}

/// Formats a syntax error without `serde_json`'s line number, which counts from the start of the value and not of the
/// file. `serde_json` exposes the reason only in a message with the position appended, so this strips that suffix. A
/// test checks that the message's format has not changed.
pub(crate) fn syntax_problem(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let reason = message.rsplit_once(" at line ").map_or(message.as_str(), |(reason, _)| reason);
    match error.line() {
        1 => format!("invalid JSON ({reason}, at byte {})", error.column()),
        _ => format!("invalid JSON ({reason})"),
    }
}

// Serde borrows into a `Cow` only in a field marked `borrow`. Without this wrapper every key would be copied.
#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(Cow<'de, str>, &'de str)>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::with_capacity(8);
        while let Some((Key(key), value)) = map.next_entry::<Key, &RawValue>()? {
            members.push((key, value.get()));
        }
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syntax_problem_drops_the_position_that_serde_json_appends() {
        let problem = |text| syntax_problem(&members(text).unwrap_err());
        assert_eq!(problem("{1}"), "invalid JSON (key must be a string, at byte 2)");
        assert_eq!(problem("{\n1}"), "invalid JSON (key must be a string)");
    }
}
