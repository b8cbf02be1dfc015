//! The rows of a JSON file, each as its keys and the untouched text of their values.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::splitter::ValueSplitter;
use crate::chunk::line_place;
use crate::error::quoted;
use crate::limits::MAX_COLUMNS;
use crate::read::lines::Lines;
use crate::read::source::SourceFile;
use crate::read::text::Text;
use crate::{IntakeError, json};

pub(super) type Member<'a> = (Cow<'a, str>, &'a str);

/// How a file separates its rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::read) enum Framing {
    Lines,
    Array,
    /// A sequence of objects with no array around them, where an object may span several lines.
    Objects,
}

pub(in crate::read) struct Records(Splitter);

enum Splitter {
    Lines(Lines),
    Values(ValueSplitter),
}

impl Records {
    pub fn new(text: Text, framing: Framing, max_bytes: usize) -> Self {
        Self(match framing {
            Framing::Lines => Splitter::Lines(Lines::new(text, max_bytes)),
            _ => Splitter::Values(ValueSplitter::new(text, framing == Framing::Array, max_bytes)),
        })
    }

    /// Moves to the next row, if there is one.
    pub(super) fn advance(&mut self) -> Result<bool, IntakeError> {
        match &mut self.0 {
            Splitter::Values(values) => values.advance(),
            Splitter::Lines(lines) => {
                while lines.advance()? {
                    if !json::trim(lines.current().0).is_empty() {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
        }
    }

    /// The members of the current row. A row that is an array has the keys `column1`, `column2`, …
    pub(super) fn members(&self) -> Result<Vec<Member<'_>>, IntakeError> {
        const RULE: &str = "each line must hold one whole JSON object";
        let members = match &self.0 {
            Splitter::Lines(lines) => match lines.current().0 {
                line if !json::trim(line).starts_with('{') => Err(format!("{} is not an object; {RULE}", quoted(line))),
                line => json::members(line).map_err(|error| format!("{}; {RULE}", json::syntax_problem(&error))),
            },
            Splitter::Values(ValueSplitter { value, .. }) => {
                let members = if value.starts_with('[') { elements(value) } else { json::members(value) };
                members.map_err(|error| format!("{} in the row that starts here", json::syntax_problem(&error)))
            }
        };
        match members.map_err(|problem| self.refuse(problem))? {
            members if members.len() <= MAX_COLUMNS => Ok(members),
            _ => Err(self.refuse(format!(
                "the object has more keys than the limit of {MAX_COLUMNS}; nest some in another object"
            ))),
        }
    }

    pub(super) fn line(&self) -> u64 {
        match &self.0 {
            Splitter::Lines(lines) => lines.number,
            Splitter::Values(values) => values.line,
        }
    }

    pub(super) fn source(&self) -> &SourceFile {
        match &self.0 {
            Splitter::Lines(lines) => lines.source(),
            Splitter::Values(values) => &values.text.source,
        }
    }

    pub(super) fn place(&self) -> String {
        line_place(&self.source().name, self.line())
    }

    pub(super) fn refuse(&self, problem: String) -> IntakeError {
        IntakeError::malformed(self.place(), problem)
    }
}

fn elements(array: &str) -> Result<Vec<Member<'_>>, serde_json::Error> {
    let values: Vec<&RawValue> = serde_json::from_str(array)?;
    let named = (1..).zip(values).map(|(position, value)| (format!("column{position}").into(), value.get()));
    Ok(named.take(MAX_COLUMNS + 1).collect())
}
