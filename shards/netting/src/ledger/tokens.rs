//! Cutting text into tokens, and gathering them into an attribute.

use arrow::buffer::OffsetBuffer;
use regex::Regex;

use super::Tokens;
use super::interner::Interner;
use crate::Result;

/// The fewest characters that a word must have to count as a reference, such as an invoice number.
const MIN_CHARS: usize = 4;

/// How a text is cut into tokens.
pub(super) enum TokenRule {
    /// Each word that looks like a reference, such as an invoice number: it has a digit and at least `MIN_CHARS`
    /// characters. Words are upper-cased, and `-`, `_` and `.` are dropped, so `inv-2024-001` gives `INV2024001`.
    References,
    /// The matches of a pattern, unchanged.
    Pattern(Regex),
    /// The whole text, trimmed, is a single token.
    Whole,
}

impl TokenRule {
    fn cut(&self, text: &str, word: &mut String, mut emit: impl FnMut(&str) -> Result<()>) -> Result<()> {
        match self {
            Self::References => references(text, word, emit),
            Self::Pattern(pattern) => {
                pattern.find_iter(text).filter(|found| !found.is_empty()).try_for_each(|found| emit(found.as_str()))
            }
            Self::Whole => Some(text.trim()).filter(|key| !key.is_empty()).map_or(Ok(()), emit),
        }
    }
}

fn references(text: &str, word: &mut String, mut emit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let (mut chars, mut has_digit) = (0, false);
    for c in text.chars().filter(|c| !matches!(c, '-' | '_' | '.')).chain([' ']) {
        if c.is_alphanumeric() {
            if c.is_ascii() {
                word.push(c.to_ascii_uppercase());
            } else {
                word.extend(c.to_uppercase());
            }
            chars += 1;
            has_digit |= c.is_numeric();
        } else {
            if chars >= MIN_CHARS && has_digit {
                emit(word)?;
            }
            word.clear();
            (chars, has_digit) = (0, false);
        }
    }
    Ok(())
}

/// Builds the [`Tokens`] of one attribute.
pub(super) struct TokensBuilder {
    rule: TokenRule,
    /// Whether token ids must follow the bytewise order of the tokens' text. That costs an extra sort.
    ranked: bool,
    interner: Interner,
    offsets: Vec<i64>,
    ids: Vec<u32>,
}

impl TokensBuilder {
    pub fn new(rule: TokenRule, ranked: bool) -> Self {
        Self { rule, ranked, interner: Interner::new(), offsets: vec![0], ids: Vec::new() }
    }

    pub fn extend<'a>(&mut self, texts: impl Iterator<Item = Option<&'a str>>) -> Result<()> {
        let mut word = String::new();
        let mut row = Vec::new();
        for text in texts {
            let keep = |token: &str| self.interner.intern(token).map(|id| row.push(id));
            self.rule.cut(text.unwrap_or_default(), &mut word, keep)?;
            row.sort_unstable();
            row.dedup();
            self.ids.append(&mut row);
            self.offsets.push(self.ids.len() as i64);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Tokens {
        if self.ranked {
            let ranks = self.interner.ranks();
            self.ids.iter_mut().for_each(|id| *id = ranks[*id as usize]);
        }
        Tokens { offsets: OffsetBuffer::new(self.offsets.into()), ids: self.ids.into() }
    }
}
