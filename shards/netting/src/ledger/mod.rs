//! The ledger as the solver sees it: attributes of integers, with all text replaced by numbers.

mod builder;
mod interner;
mod tokens;

use arrow::array::{Array, Int64Array};
use arrow::buffer::{OffsetBuffer, ScalarBuffer};
pub use builder::LedgerBuilder;

use crate::lot::Lot;
use crate::plan::{AttributeId, Selector};

/// The attributes that a plan reads, for every row. Made by a [`LedgerBuilder`].
#[derive(Debug)]
pub struct Ledger {
    pub(crate) rows: usize,
    /// Indexed by attribute. The entry is empty if the plan does not read that attribute as scalars.
    pub(crate) scalars: Vec<Scalars>,
    /// Indexed by attribute. The entry is empty if the plan does not read that attribute as tokens.
    pub(crate) tokens: Vec<Tokens>,
}

impl Ledger {
    pub(crate) fn blank(rows: usize, attributes: usize) -> Self {
        let tokens = Tokens { offsets: OffsetBuffer::new_empty(), ids: Vec::new().into() };
        Self { rows, scalars: vec![Scalars(Int64Array::new_null(0)); attributes], tokens: vec![tokens; attributes] }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Returns whether the ledger holds every attribute that `selectors` (a plan's references to attributes) read.
    pub(crate) fn serves(&self, selectors: &[Selector]) -> bool {
        selectors.iter().all(|&Selector { attribute, role, .. }| {
            let rows = if role.reads_tokens() {
                self.tokens.get(attribute.0).map(|tokens| tokens.offsets.len() - 1)
            } else {
                self.scalars.get(attribute.0).map(|scalars| scalars.0.len())
            };
            rows == Some(self.rows)
        })
    }

    pub(crate) fn scalars(&self, attribute: AttributeId) -> &Scalars {
        &self.scalars[attribute.0]
    }

    pub(crate) fn tokens(&self, attribute: AttributeId) -> &Tokens {
        &self.tokens[attribute.0]
    }
}

/// An integer or null for each row. Text keys are interned as numbers from 1, not 0, because the `branch` operator
/// treats 0 as false.
#[derive(Clone, Debug)]
pub(crate) struct Scalars(pub Int64Array);

impl Scalars {
    pub fn of(&self, lot: Lot) -> Option<i64> {
        self.0.is_valid(lot.row()).then(|| self.0.values()[lot.row()])
    }
}

/// A set of token ids for each row. If a `signal` operator reads the attribute, the ids follow the bytewise order of
/// the tokens' text.
#[derive(Clone, Debug)]
pub(crate) struct Tokens {
    pub offsets: OffsetBuffer<i64>,
    pub ids: ScalarBuffer<u32>,
}

impl Tokens {
    pub fn of(&self, lot: Lot) -> &[u32] {
        &self.ids[self.offsets[lot.row()] as usize..self.offsets[lot.row() + 1] as usize]
    }
}
