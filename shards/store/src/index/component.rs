//! The *components* of an index, which are the typed attributes that it sorts by, and their text form:
//! `sym:text,side:enum(buy|sell),price:decimal desc`.

use std::fmt;

use backsight_key::{Direction, Value};
use itertools::Itertools;

use super::cast::{self, Cell};
use crate::limits::{MAX_INDEX_COMPONENTS, check_name};
use crate::{Result, StoreError};

type Cast = fn(&Cell<'_>) -> Option<Value>;

/// Every type except `enum`: its name, a description of the values that it accepts, and its cast.
const TYPES: [(&str, ComponentType, &str, Cast); 10] = [
    ("bool", ComponentType::Bool, "true or false", cast::boolean),
    ("int", ComponentType::Int, "a whole number that fits 64 bits", |cell| cast::integer(cell).map(Value::I64)),
    ("uint", ComponentType::Uint, "a whole number from 0 that fits 64 bits", |cell| {
        cast::integer(cell).map(Value::U64)
    }),
    ("decimal", ComponentType::Decimal, "a number", |cell| cast::decimal(cell).map(Value::Decimal)),
    ("float", ComponentType::Float, "a number with no more digits than a 64-bit float holds", cast::float),
    ("date", ComponentType::Date, "a date like 2024-02-29", cast::date),
    (
        "timestamp",
        ComponentType::Timestamp,
        "a time like 2024-02-29T13:30:00Z, to nanoseconds at most",
        cast::timestamp,
    ),
    ("text", ComponentType::Text, "a string, a number or a boolean", |cell| {
        cell.text().map(|text| Value::Text(text.to_owned()))
    }),
    ("bytes", ComponentType::Bytes, "hex digits", |cell| hex::decode(cell.text()?).ok().map(Value::Bytes)),
    ("uuid", ComponentType::Uuid, "a UUID", |cell| {
        uuid::Uuid::try_parse(cell.text()?).ok().map(|uuid| Value::Uuid(uuid.into_bytes()))
    }),
];

/// What the values of a component are.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ComponentType {
    Bool,
    Int,
    Uint,
    Decimal,
    Float,
    Date,
    Timestamp,
    Text,
    Bytes,
    Uuid,
    Enum,
}

#[derive(Clone, Debug)]
enum Type {
    /// Any type other than an enum, given as its position in [`TYPES`].
    Plain(usize),
    Enum(Vec<String>),
}

/// One component of an index: an attribute that the index sorts by, with its type and direction.
#[derive(Clone, Debug)]
pub struct Component {
    /// The attribute that it orders by.
    pub attribute: String,
    /// Ascending or descending.
    pub direction: Direction,
    of_type: Type,
}

impl Component {
    /// The type of the component's values.
    pub fn value_type(&self) -> ComponentType {
        if let Type::Plain(at) = self.of_type { TYPES[at].1 } else { ComponentType::Enum }
    }

    /// The values of an enum, indexed by discriminant. Empty if the component is not an enum.
    pub fn variants(&self) -> &[String] {
        if let Type::Enum(variants) = &self.of_type { variants } else { &[] }
    }

    pub(super) fn parse_list(text: &str) -> Result<Vec<Self>> {
        check_name("the list of an index's components", text.trim())?;
        let mut in_enum = false;
        let separates = |character: char| {
            in_enum = character == '(' || (in_enum && character != ')');
            character == ',' && !in_enum
        };
        let components: Vec<_> = text.split(separates).map(Self::parse).try_collect()?;
        if components.len() > MAX_INDEX_COMPONENTS {
            return Err(StoreError::Refused(format!("an index has at most {MAX_INDEX_COMPONENTS} components")));
        }
        Ok(components)
    }

    fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let refused = |problem: &str| StoreError::Refused(format!("index component `{text}`: {problem}"));
        let (typed, direction) = match text.rsplit_once(char::is_whitespace) {
            Some((typed, word)) if word.eq_ignore_ascii_case("desc") => (typed.trim_end(), Direction::Descending),
            Some((typed, word)) if word.eq_ignore_ascii_case("asc") => (typed.trim_end(), Direction::Ascending),
            _ => (text, Direction::Ascending),
        };
        let variants_at = typed.rfind("enum(").filter(|_| typed.ends_with(')')).unwrap_or(typed.len());
        let colon = typed[..variants_at].rfind(':').filter(|colon| *colon > 0);
        let colon = colon.ok_or_else(|| refused("write ATTRIBUTE:TYPE, then `desc` if it descends"))?;
        let name = typed[colon + 1..].trim();
        let of_type = match name.strip_prefix("enum(").and_then(|rest| rest.strip_suffix(')')) {
            Some(variants) => {
                let variants: Vec<_> = variants.split('|').map(|variant| variant.trim().to_owned()).collect();
                if !variants.iter().all_unique() || variants.iter().any(String::is_empty) {
                    return Err(refused("an enum's values must differ and not be empty"));
                }
                Type::Enum(variants)
            }
            None => {
                Type::Plain(TYPES.iter().position(|(known, ..)| known.eq_ignore_ascii_case(name)).ok_or_else(|| {
                    refused(&format!(
                        "the types are {} and enum(a|b|c)",
                        TYPES.iter().map(|(name, ..)| name).join(", ")
                    ))
                })?)
            }
        };
        Ok(Self { attribute: typed[..colon].trim_end().to_owned(), direction, of_type })
    }

    /// Casts a cell to this component's type. The error is a message for the user.
    pub(super) fn cast(&self, cell: &Cell<'_>) -> Result<Value, String> {
        let value = match &self.of_type {
            _ if *cell == Cell::Null => Some(Value::Null),
            Type::Plain(at) => TYPES[*at].3(cell),
            Type::Enum(variants) => (0..)
                .zip(variants)
                .find(|(_, variant)| cell.text() == Some(variant))
                .map(|(discriminant, _)| Value::Enum { discriminant, payload: None }),
        };
        value.ok_or_else(|| {
            let takes = match &self.of_type {
                Type::Plain(at) => TYPES[*at].2.to_owned(),
                Type::Enum(variants) => format!("one of {}", variants.join(", ")),
            };
            format!("`{}` takes {takes}, not {cell}", self.attribute)
        })
    }
}

impl fmt::Display for Component {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.of_type {
            Type::Plain(at) => write!(formatter, "{}:{}", self.attribute, TYPES[*at].0)?,
            Type::Enum(variants) => write!(formatter, "{}:enum({})", self.attribute, variants.join("|"))?,
        }
        formatter.write_str(if self.direction == Direction::Descending { " desc" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cast(of_type: &str, json: &str) -> Option<Value> {
        Component::parse(&format!("v:{of_type}")).unwrap().cast(&Cell::from_json(json)).ok()
    }

    #[test]
    fn the_spelling_that_is_stored_reads_back() {
        let parsed = Component::parse_list(" a b : TEXT , x:y:enum( a,b | c:d ) DESC,p (usd):decimal asc").unwrap();
        let spelled = parsed.iter().join(",");
        assert_eq!(spelled, "a b:text,x:y:enum(a,b|c:d) desc,p (usd):decimal");
        assert_eq!(Component::parse_list(&spelled).unwrap().iter().join(","), spelled);
        for wrong in ["", "a", ":int", "a:", "a:money", "a:int,", "a:enum()", "a:enum(x|x)", "a:int down"] {
            assert!(Component::parse_list(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_value_is_cast_only_where_nothing_is_lost() {
        for (of_type, json, value) in [
            ("int", "1.0", Value::I64(1)),
            ("int", r#""-12e2""#, Value::I64(-1200)),
            ("uint", "1e19", Value::U64(10_u64.pow(19))),
            ("float", "0.10000000000000001", Value::F64(0.1)),
            ("float", "5e-324", Value::F64(5e-324)),
            ("float", r#""-Infinity""#, Value::F64(f64::NEG_INFINITY)),
            ("text", "1.50", Value::Text("1.50".into())),
            ("date", r#""1970-01-03T01:00:00+01:00""#, Value::Date(2)),
            ("timestamp", r#""1970-01-01 00:00:01.5""#, Value::Timestamp(1_500_000_000)),
            ("timestamp", r#""1969-12-31""#, Value::Timestamp(-86_400_000_000_000)),
            ("bytes", r#""00fF""#, Value::Bytes(vec![0, 255])),
            ("bool", r#""true""#, Value::Bool(true)),
            ("uuid", "null", Value::Null),
        ] {
            assert_eq!(cast(of_type, json), Some(value), "{json} as {of_type}");
        }
        for (of_type, json) in [
            ("int", "1.5"),
            ("int", "9223372036854775808"),
            ("int", r#""007""#),
            ("int", "1e999999999"),
            ("int", "true"),
            ("uint", "-1"),
            ("float", "9007199254740993"),
            ("float", "1e400"),
            ("float", "1e-400"),
            ("float", r#""NaN""#),
            ("date", r#""2024-02-30""#),
            ("date", r#""2024-02-29T00:00:01""#),
            ("timestamp", r#""2024-02-29T00:00:00.0000000001Z""#),
            ("timestamp", r#""2016-12-31T23:59:60Z""#),
            ("text", "[1]"),
            ("bool", "1"),
            ("enum(a|b)", r#""A""#),
        ] {
            assert_eq!(cast(of_type, json), None, "{json} as {of_type}");
        }
    }
}
