//! Finds the decimal mark of a column that is declared to hold numbers, from all of its cells.

use super::value::special_float;
use super::{Cell, ColumnError, ExampleCell, Locale};
use crate::error::quoted;
use crate::read::spelling::amount::Amount;
use crate::read::spelling::number::{DecimalMark, all_digits};
use crate::read::spelling::plain;

#[derive(Default)]
pub(super) struct AmountDetector {
    /// Whether the column's type can hold three or more decimal places. If so, the point in `1.234` is plausible as a
    /// decimal mark.
    holds_thousandths: bool,
    is_float: bool,
    /// For each decimal mark, the first cell that cannot be read with that mark.
    ruled_out_by: [Option<ExampleCell>; 2],
    /// The first cell that parses to different numbers with a decimal point and with a decimal comma, such as `1,234`.
    ambiguous: Option<ExampleCell>,
    /// For each decimal mark, the most decimal places of any cell.
    places: [usize; 2],
    currency: Option<String>,
    /// Whether any cell writes its sign as `CR` (credit) or `DR` (debit).
    lettered: bool,
}

impl AmountDetector {
    pub fn new(holds_thousandths: bool, is_float: bool) -> Self {
        Self { holds_thousandths, is_float, ..Self::default() }
    }

    #[inline(always)]
    pub fn observe(&mut self, cell: Cell, line: u64, locale: &Locale) -> Result<(), ColumnError> {
        // Fast path: once an earlier cell has shown that the decimal mark is not a comma, a simple number such as
        // `12.5` can change nothing but the most decimal places seen.
        if self.ruled_out_by[DecimalMark::Comma as usize].is_some()
            && locale.decimal != Some(DecimalMark::Comma)
            && cell.follows_locale()
            && let Some(number) = plain::short_number(cell.text, DecimalMark::Point).filter(|number| number.places != 3)
        {
            self.places[DecimalMark::Point as usize] = self.places[DecimalMark::Point as usize].max(number.places);
            return Ok(());
        }
        self.observe_each_reading(cell, line, locale)
    }

    fn observe_each_reading(&mut self, cell: Cell, line: u64, locale: &Locale) -> Result<(), ColumnError> {
        let text = cell.text;
        if all_digits(text) {
            return Ok(());
        }
        let example = || ExampleCell::of(text, line);
        if self.is_float && special_float(text).is_some() {
            return Ok(());
        }
        let no_number = || {
            example().refuse(
                "is not a number; correct it or, if the column is yours to type, declare it as text with --types",
            )
        };
        let amount = Amount::parse(text).ok_or_else(no_number)?;
        let readings = DecimalMark::ALL.map(|mark| amount.read(cell.mark(mark)));
        match (&readings, locale.decimal) {
            ([None, None], _) => return Err(no_number()),
            (_, Some(mark)) if readings[mark as usize].is_none() => {
                let mark = mark.character();
                return Err(
                    example().refuse(&format!("is not a number with \"{mark}\" as its decimal mark; check --decimal"))
                );
            }
            ([Some(one), Some(other)], None) if one != other && self.ambiguous.is_none() => {
                let by_program = self.holds_thousandths
                    && !locale.point_is_ambiguous
                    && plain::number(text, DecimalMark::Point).is_some();
                self.ambiguous = (!by_program).then(example);
            }
            _ => {}
        }
        for (mark, reading) in readings.iter().enumerate() {
            match reading {
                Some(number) => self.places[mark] = self.places[mark].max(number.places()),
                None => _ = self.ruled_out_by[mark].get_or_insert_with(example),
            }
        }
        self.lettered |= amount.lettered;
        if let Some(currency) = amount.currency {
            let first = self.currency.get_or_insert_with(|| currency.to_owned());
            if first != currency {
                let first = quoted(first);
                return Err(example().refuse(&format!(
                    "is not in {first}, as earlier amounts are; give the currency a column of its own"
                )));
            }
        }
        Ok(())
    }

    /// Returns the decimal mark and the most decimal places. Anything that the user should be told is added to
    /// `remarks`.
    pub fn conclude(&self, locale: &Locale, remarks: &mut Vec<String>) -> Result<(DecimalMark, usize), ColumnError> {
        let mark = match (locale.decimal, &self.ruled_out_by, &self.ambiguous) {
            (Some(mark), ..) => mark,
            (None, [Some(comma), Some(point)], _) => {
                let (earlier, later) = if comma.line < point.line { (comma, point) } else { (point, comma) };
                let ExampleCell { text, line } = earlier;
                return Err(later.refuse(&format!(
                    "and {text} on line {line} differ in their decimal mark; write the column one way"
                )));
            }
            (None, [Some(_), None], _) => {
                remarks.push("a decimal comma".to_owned());
                DecimalMark::Comma
            }
            (None, [None, None], Some(ambiguous)) => {
                return Err(ambiguous.refuse(
                    "may have a decimal mark or a thousands separator, and no other cell shows which; give the decimal \
                     mark with --decimal . or --decimal ,",
                ));
            }
            (None, [None, _], _) => DecimalMark::Point,
        };
        remarks.extend(self.currency.as_deref().map(|currency| format!("{} left out", quoted(currency))));
        remarks.extend(self.lettered.then(|| "CR as negative and DR as positive".to_owned()));
        Ok((mark, self.places[mark as usize]))
    }
}
