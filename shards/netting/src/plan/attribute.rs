//! Attributes, and which kind of attribute an operator accepts in each role.
//!
//! An attribute is a column or a derive. Error messages and the manual call it a "lane".

use super::ColumnKind;
use super::field::quoted;
use crate::{NettingError, Result};

/// Identifies a column or a derive by its index. The columns are numbered first, and the derives follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AttributeId(pub usize);

/// What an attribute holds, as far as the solver cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Integer,
    Date,
    Key,
    Text,
    Display,
}

impl From<&ColumnKind> for Content {
    fn from(kind: &ColumnKind) -> Self {
        match kind {
            ColumnKind::Amount { .. } | ColumnKind::Number => Self::Integer,
            ColumnKind::Date => Self::Date,
            ColumnKind::Key => Self::Key,
            ColumnKind::Text { .. } => Self::Text,
            ColumnKind::Display => Self::Display,
        }
    }
}

/// What an operator does with an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Compares the values for equality, or with zero.
    Key,
    /// Sorts by the values, or measures distances between them.
    Order,
    /// Nets the values as amounts.
    Amount,
    /// Groups lots by token.
    Tokens,
    /// Groups lots by token, as the `signal` operator does. Unlike `Tokens`, this needs the token ids to follow the
    /// bytewise order of the tokens' text.
    Signals,
}

impl Role {
    pub fn reads_tokens(self) -> bool {
        matches!(self, Self::Tokens | Self::Signals)
    }
}

/// One place where the plan reads an attribute.
#[derive(Debug)]
pub(crate) struct Selector {
    pub attribute: AttributeId,
    pub role: Role,
    pub place: String,
}

impl Selector {
    /// Returns an error if the attribute `name`, whose type is `content`, cannot be used in the way that `self.role`
    /// says.
    pub fn admit(&self, name: &str, content: Content) -> Result<()> {
        use Content::{Date, Display, Integer, Key, Text};
        let (fit, wanted): (&[Content], _) = match self.role {
            Role::Key => (&[Key, Integer, Date], "a key, number, date or amount"),
            Role::Order => (&[Integer, Date], "a date or number"),
            Role::Amount => (&[Integer], "an amount or number"),
            Role::Tokens | Role::Signals => (&[Text, Key], "a text or key"),
        };
        if fit.contains(&content) {
            return Ok(());
        }
        let found = match content {
            Integer => "holds numbers",
            Date => "holds dates",
            Key => "is a key, which can only be equal to another or not",
            Text => "is text, which is cut into tokens",
            Display => "is for display only",
        };
        Err(NettingError::at(&self.place, format!("the lane {} {found}; expected {wanted} lane", quoted(name))))
    }
}
