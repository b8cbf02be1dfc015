//! A JSON value that keeps duplicate keys so that they can be reported. `serde_json::Value` would silently drop them.
//!
//! Query plans have a strict reader of their own, in `backsight_proto::json`. It is kept apart because it preserves the
//! text of each number, whereas this one reads `2.0` as `2` and sorts keys, so that equal plans serialise alike.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde::{Serialize, Serializer};

use crate::limits::{MAX_LEVELS, MAX_PLAN_BYTES};
use crate::{NettingError, Result};

/// A JSON value. Its serialised text does not depend on the input's whitespace or key order.
#[derive(Debug)]
pub(super) enum Json {
    Null,
    Bool(bool),
    Whole(i128),
    Fraction(f64),
    Text(String),
    List(Vec<Json>),
    /// Sorted by key, with repeats kept.
    Object(Vec<(String, Json)>),
}

impl Json {
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > MAX_PLAN_BYTES {
            return Err(NettingError::at("", format!("it is larger than the limit of {} MiB", MAX_PLAN_BYTES >> 20)));
        }
        let mut reader = serde_json::Deserializer::from_str(text.trim_start_matches('\u{feff}'));
        let json = Level(1).deserialize(&mut reader).and_then(|json| reader.end().map(|()| json));
        json.map_err(|error| {
            NettingError::at("", if error.is_data() { error.to_string() } else { format!("it is not JSON: {error}") })
        })
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_unit(),
            Self::Bool(value) => out.serialize_bool(*value),
            Self::Whole(value) => out.serialize_i128(*value),
            Self::Fraction(value) => out.serialize_f64(*value),
            Self::Text(value) => out.serialize_str(value),
            Self::List(items) => out.collect_seq(items),
            Self::Object(fields) => out.collect_map(fields.iter().map(|(key, value)| (key, value))),
        }
    }
}

/// Reads a value at this level of nesting.
#[derive(Clone, Copy)]
struct Level(usize);

impl Level {
    fn inside<E: Error>(self) -> Result<Self, E> {
        if self.0 > MAX_LEVELS {
            return Err(E::custom(format!("it is nested deeper than the limit of {MAX_LEVELS} levels")));
        }
        Ok(Self(self.0 + 1))
    }
}

impl<'de> DeserializeSeed<'de> for Level {
    type Value = Json;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Json, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Level {
    type Value = Json;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json::Whole(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json::Whole(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        let exact = value.fract() == 0.0 && value.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64;
        Ok(if exact { Json::Whole(value as i128) } else { Json::Fraction(value) })
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(Json::Text(value.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Json, A::Error> {
        let inside = self.inside()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(inside)? {
            items.push(item);
        }
        Ok(Json::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Json, A::Error> {
        let inside = self.inside()?;
        let mut fields = Vec::new();
        while let Some(key) = object.next_key::<String>()? {
            fields.push((key, object.next_value_seed(inside)?));
        }
        fields.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Json::Object(fields))
    }
}
