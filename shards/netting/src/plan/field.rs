//! JSON values together with their *place* in the plan, such as `root.steps[1].key`, so that every error can name it.

use std::ops::RangeInclusive;

use itertools::Itertools;

use super::json::Json;
use crate::limits::{MAX_COST, MAX_NAME_BYTES};
use crate::{NettingError, Result};

/// An error message quotes at most this many characters of the user's text, and lists at most this many valid words.
const SHOWN: usize = 40;

/// A JSON value and its path in the plan, such as `root.steps[1].key`.
pub(super) struct Field<'a> {
    pub json: &'a Json,
    pub place: String,
}

impl<'a> Field<'a> {
    pub fn refuse(&self, problem: impl Into<String>) -> NettingError {
        NettingError::at(&self.place, problem)
    }

    pub fn expected(&self, what: &str) -> NettingError {
        let found = match self.json {
            Json::Null => "null".into(),
            Json::Bool(value) => value.to_string(),
            Json::Whole(value) => value.to_string(),
            Json::Fraction(value) => format!("{value:?}"),
            Json::Text(text) => quoted(text),
            Json::List(_) => "a list".into(),
            Json::Object(_) => "an object".into(),
        };
        self.refuse(format!("expected {what}, found {found}"))
    }

    pub fn text(&self) -> Result<&'a str> {
        if let Json::Text(text) = self.json { Ok(text) } else { Err(self.expected("text")) }
    }

    pub fn name(&self) -> Result<&'a str> {
        match self.text()? {
            name if name.trim().is_empty() => Err(self.expected("text that is not blank")),
            name if name.len() > MAX_NAME_BYTES => {
                Err(self.refuse(format!("it is longer than the limit of {MAX_NAME_BYTES} bytes")))
            }
            name => Ok(name),
        }
    }

    /// Reads a string that must be one of the `known` words. `what` is the error message's name for the kind of word.
    pub fn word(&self, what: &str, known: &[&str]) -> Result<&'a str> {
        let word = self.text()?;
        if known.contains(&word) { Ok(word) } else { Err(self.refuse(unknown(what, word, known))) }
    }

    pub fn whole(&self, range: RangeInclusive<u64>) -> Result<u64> {
        let value = if let Json::Whole(value) = *self.json { u64::try_from(value).ok() } else { None };
        value.filter(|value| range.contains(value)).ok_or_else(|| match range.into_inner() {
            (least, u64::MAX) => self.expected(&format!("a whole number, {least} or more, that fits in 64 bits")),
            (least, most) => self.expected(&format!("a whole number from {least} to {most}")),
        })
    }

    pub fn natural(&self) -> Result<u64> {
        self.whole(0..=u64::MAX)
    }

    /// Reads a cost, and returns it as a whole number of thousandths, rounded to the nearest.
    pub fn thousandths(&self) -> Result<i64> {
        let cost = match *self.json {
            Json::Whole(value) => Some(value as f64),
            Json::Fraction(value) => Some(value),
            _ => None,
        };
        let cost = cost.filter(|cost| (0.0..=MAX_COST).contains(cost));
        Ok((cost.ok_or_else(|| self.expected(&format!("a number from 0 to {MAX_COST}")))? * 1000.0).round() as i64)
    }

    pub fn list(&self) -> Result<impl ExactSizeIterator<Item = Field<'a>>> {
        let Json::List(items) = self.json else { return Err(self.expected("a list")) };
        Ok(items.iter().enumerate().map(|(i, json)| Field { json, place: format!("{}[{i}]", self.place) }))
    }

    pub fn object(&self) -> Result<Object<'a>> {
        let Json::Object(fields) = self.json else { return Err(self.expected("an object")) };
        if let Some(pair) = fields.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(self.refuse(format!("the field {} is given twice; keep one", quoted(&pair[0].0))));
        }
        Ok(Object { fields, place: self.place.clone() })
    }
}

/// A JSON object that is known to have no duplicate keys.
pub(super) struct Object<'a> {
    fields: &'a [(String, Json)],
    pub place: String,
}

impl<'a> Object<'a> {
    /// Refuses any field but the `known` ones.
    pub fn only(self, known: &[&str]) -> Result<Self> {
        match self.fields.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some((key, _)) => {
                let shown: String = key.chars().take(SHOWN).flat_map(char::escape_debug).collect();
                Err(NettingError::at(&self.place_of(&shown), unknown("field", key, known)))
            }
            None => Ok(self),
        }
    }

    /// A field, unless it is absent or null.
    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        let (_, json) = self.fields.iter().find(|(name, json)| name == key && !matches!(json, Json::Null))?;
        Some(Field { json, place: self.place_of(key) })
    }

    pub fn need(&self, key: &str) -> Result<Field<'a>> {
        self.get(key).ok_or_else(|| self.refuse(format!("the field \"{key}\" is missing")))
    }

    pub fn optional<T>(&self, key: &str, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub fn refuse(&self, problem: impl Into<String>) -> NettingError {
        NettingError::at(&self.place, problem)
    }

    fn place_of(&self, key: &str) -> String {
        if self.place.is_empty() { key.to_owned() } else { format!("{}.{key}", self.place) }
    }
}

/// Quotes, escapes and truncates the user's text for an error message.
pub(super) fn quoted(word: &str) -> String {
    match word.char_indices().nth(SHOWN) {
        Some((cut, _)) => format!("{:?}…", &word[..cut]),
        None => format!("{word:?}"),
    }
}

/// Builds the error message for an unknown `word`. `what` names the kind of word, such as "op". The message suggests a
/// similar word from `known`, if there is one, and lists the known words.
pub(super) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let nearest = known.iter().map(|known| (edits(word, known), known)).min().filter(|(edits, _)| *edits <= 2);
    let hint = nearest.map(|(_, known)| format!(" (did you mean {}?)", quoted(known))).unwrap_or_default();
    let listed = known.iter().take(SHOWN).map(|known| known.escape_debug()).join(", ");
    let more = if known.len() > SHOWN { ", …" } else { "" };
    format!("unknown {what} {}{hint}; expected one of: {listed}{more}", quoted(word))
}

/// Returns the Levenshtein distance between two words, ignoring case. Only the first `SHOWN` characters of each count.
fn edits(a: &str, b: &str) -> usize {
    let letters = |word: &str| word.chars().take(SHOWN).flat_map(char::to_lowercase).collect_vec();
    let (a, b) = (letters(a), letters(b));
    let mut row = (0..=b.len()).collect_vec();
    for (i, x) in a.iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.iter().enumerate() {
            let least = (diagonal + usize::from(x != y)).min(row[j] + 1).min(row[j + 1] + 1);
            diagonal = std::mem::replace(&mut row[j + 1], least);
        }
    }
    row[b.len()]
}
