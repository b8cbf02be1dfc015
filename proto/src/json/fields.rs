//! Reads a JSON object strictly: an unknown or repeated field is an error, and every error says where it is.
//!
//! Netting plans have a strict reader of their own, in `backsight-netting`. It is kept apart because it normalises
//! numbers and the order of keys, whereas a query plan must keep every digit of a number as written.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::JsonError;

/// A JSON value whose text is not yet interpreted, so that numbers keep all their digits.
#[derive(Clone, Copy)]
pub(super) struct Located<'a> {
    pub(super) raw: &'a RawValue,
    pub(super) place: &'a str,
}

impl<'a> Located<'a> {
    pub(super) fn expected(self, what: &str) -> JsonError {
        let text = self.raw.get();
        let shown: String = text.chars().take(40).collect();
        let more = if shown.len() < text.len() { "…" } else { "" };
        JsonError { place: self.place.to_owned(), problem: format!("expected {what}, found {shown}{more}") }
    }

    pub(super) fn parse<T: Deserialize<'a>>(self, what: &str) -> Result<T, JsonError> {
        serde_json::from_str(self.raw.get()).map_err(|_| self.expected(what))
    }

    /// Reads an object with `read`, then refuses any field that `read` did not ask for.
    pub(super) fn object<T>(self, read: impl FnOnce(&mut Fields<'a>) -> Result<T, JsonError>) -> Result<T, JsonError> {
        let Entries(entries) = self.parse("an object")?;
        let mut fields = Fields { entries, place: self.place.to_owned(), known: Vec::new() };
        let value = read(&mut fields)?;
        let Some((name, _)) = fields.entries.first() else { return Ok(value) };
        let problem = match fields.known.contains(&name.as_str()) {
            true => format!("the field `{name}` is given twice"),
            false => format!("unknown field `{name}`; the fields are {}", fields.known.join(", ")),
        };
        Err(JsonError { place: fields.place, problem })
    }
}

/// The fields of an object that have not been read yet.
pub(super) struct Fields<'a> {
    entries: Vec<(String, &'a RawValue)>,
    pub(super) place: String,
    known: Vec<&'static str>,
}

impl Fields<'_> {
    /// Reads a field for which an explicit `null` means something different from omitting the field.
    pub(super) fn nullable<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Located<'_>) -> Result<T, JsonError>,
    ) -> Result<Option<T>, JsonError> {
        self.known.push(name);
        let Some(at) = self.entries.iter().position(|(key, _)| key == name) else { return Ok(None) };
        let (_, raw) = self.entries.remove(at);
        read(Located { raw, place: &format!("{}, {name}", self.place) }).map(Some)
    }

    /// Reads a field for which null means absent.
    pub(super) fn optional<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(Located<'_>) -> Result<T, JsonError>,
    ) -> Result<Option<T>, JsonError> {
        let unless_null = |value: Located<'_>| (value.raw.get() != "null").then(|| read(value)).transpose();
        Ok(self.nullable(name, unless_null)?.flatten())
    }

    pub(super) fn list<T>(
        &mut self,
        name: &'static str,
        mut read: impl FnMut(Located<'_>) -> Result<T, JsonError>,
    ) -> Result<Vec<T>, JsonError> {
        let each = |list: Located<'_>| {
            let items: Vec<&RawValue> = list.parse("a list")?;
            items.into_iter().map(|raw| read(Located { raw, place: list.place })).collect()
        };
        Ok(self.optional(name, each)?.unwrap_or_default())
    }
}

/// An object's entries in their order, repeated keys included.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
