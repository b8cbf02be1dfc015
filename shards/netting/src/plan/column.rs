//! The `columns` and `derive` of a plan: what the caller must read and compute.

use regex::Regex;

use super::field::{Field, Object};
use super::json::Json;
use crate::Result;
use crate::limits::MAX_SCALE;

const DEFAULT_SCALE: u64 = 2;

/// An attribute that is read from the user's files.
#[derive(Clone, Debug)]
pub struct ColumnSpec {
    /// The attribute's name.
    pub name: String,
    /// How the column's cells are parsed.
    pub kind: ColumnKind,
    /// Which cells of a row give the value. Only an amount can use more than one.
    pub source: CellSource,
}

/// How the cells of a column are read.
#[derive(Clone, Debug)]
pub enum ColumnKind {
    /// An amount of money in minor units (such as cents), as `Int64`, never null.
    Amount {
        /// The number of decimal places. At a scale of 2, a minor unit is 0.01.
        scale: u8,
    },
    /// An integer, as `Int64`.
    Number,
    /// A day, as `Date32`.
    Date,
    /// Text that is compared whole, as `Utf8`.
    Key,
    /// Text that is cut into tokens, as `Utf8`.
    Text {
        /// A regular expression that matches a token. If given, it replaces the default rule for finding tokens.
        pattern: Option<Regex>,
    },
    /// Text that is only shown in the report. The solver never reads it.
    Display,
}

/// The cells of a row that make a column's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CellSource {
    /// One cell.
    Cell(Locator),
    /// Debit minus credit. A blank cell counts as 0.
    DebitCredit {
        /// The cell that is added.
        debit: Locator,
        /// The cell that is subtracted.
        credit: Locator,
    },
    /// A magnitude, with its sign in another cell.
    Signed {
        /// The cell with the magnitude.
        magnitude: Locator,
        /// The cell with the sign.
        sign: Locator,
        /// The values of `sign` that make the amount negative.
        negative: Vec<String>,
    },
}

/// How a column of a file is found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Locator {
    /// By position, from 0.
    Index(usize),
    /// By header.
    Header(String),
}

/// An attribute that is computed by SQL from the columns, and from the computed attributes listed before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Derive {
    /// The attribute's name.
    pub name: String,
    /// A SQL expression.
    pub value: String,
}

impl ColumnSpec {
    pub(super) fn read(field: &Field) -> Result<Self> {
        let object = field.object()?;
        let kinds = ["amount", "number", "date", "key", "text", "display"];
        let kind = object.optional("kind", |kind| kind.word("kind", &kinds))?;
        let own: &[&str] = match kind {
            Some("amount") => &["scale", "debit", "credit", "sign"],
            Some("text") => &["pattern"],
            Some(_) => &[],
            None => &["scale", "debit", "credit", "sign", "pattern"],
        };
        let object = object.only(&[&["name", "kind", "ci", "header"], own].concat())?;
        let name = object.need("name")?.name()?.to_owned();
        let kind = match object.need("kind")?.text()? {
            "amount" => {
                let scale = object.optional("scale", |scale| scale.whole(0..=MAX_SCALE))?;
                ColumnKind::Amount { scale: scale.unwrap_or(DEFAULT_SCALE) as u8 }
            }
            "number" => ColumnKind::Number,
            "date" => ColumnKind::Date,
            "key" => ColumnKind::Key,
            "text" => ColumnKind::Text { pattern: object.optional("pattern", read_pattern)? },
            _ => ColumnKind::Display,
        };
        Ok(Self { source: CellSource::read(&object, &name)?, name, kind })
    }
}

fn read_pattern(field: &Field) -> Result<Regex> {
    Regex::new(field.text()?).map_err(|error| {
        // The library's message repeats the pattern unescaped, and gives the cause on its last line. Show only the
        // cause.
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        field.refuse(format!("it is not a regular expression that can be used: {cause}"))
    })
}

impl CellSource {
    fn read(column: &Object, name: &str) -> Result<Self> {
        let given = Locator::within(column)?;
        if column.get("debit").is_some() || column.get("credit").is_some() {
            if given.is_some() || column.get("sign").is_some() {
                return Err(
                    column.refuse("debit and credit take the place of ci, header and sign; give one or the other")
                );
            }
            let debit = Locator::read(&column.need("debit")?)?;
            let credit = Locator::read(&column.need("credit")?)?;
            if debit == credit {
                return Err(column.refuse("debit and credit are the same column; name two"));
            }
            return Ok(Self::DebitCredit { debit, credit });
        }
        let cell = given.unwrap_or_else(|| Locator::Header(name.to_owned()));
        let Some(sign) = column.get("sign") else { return Ok(Self::Cell(cell)) };
        let sign = sign.object()?.only(&["header", "ci", "negative"])?;
        let values = sign.need("negative")?;
        let negative = values.list()?.map(|value| Ok(value.text()?.trim().to_owned())).collect::<Result<Vec<_>>>()?;
        if negative.is_empty() {
            return Err(values.refuse("the list is empty; give the values that mean negative, such as [\"CR\"]"));
        }
        Ok(Self::Signed { magnitude: cell, sign: Locator::needed_within(&sign)?, negative })
    }
}

impl Locator {
    fn read(field: &Field) -> Result<Self> {
        match field.json {
            Json::Text(header) => Ok(Self::Header(header.clone())),
            Json::Whole(_) => Self::index(field),
            Json::Object(_) => Self::needed_within(&field.object()?.only(&["ci", "header"])?),
            _ => Err(field.expected("a header, or a column's position from 0")),
        }
    }

    fn index(field: &Field) -> Result<Self> {
        Ok(Self::Index(field.whole(0..=u32::MAX.into())? as usize))
    }

    fn within(object: &Object) -> Result<Option<Self>> {
        let header = object.optional("header", |header| Ok(Self::Header(header.text()?.to_owned())))?;
        Ok(object.optional("ci", Self::index)?.or(header))
    }

    fn needed_within(object: &Object) -> Result<Self> {
        Self::within(object)?.ok_or_else(|| object.refuse("the field \"header\" or \"ci\" is missing"))
    }
}

impl Derive {
    pub(super) fn read(field: &Field) -> Result<Self> {
        let object = field.object()?.only(&["name", "value"])?;
        let name = object.need("name")?.name()?;
        let value = object.need("value")?;
        match value.text()? {
            sql if sql.trim().is_empty() => Err(value.expected("a SQL expression")),
            sql => Ok(Self { name: name.to_owned(), value: sql.to_owned() }),
        }
    }
}
