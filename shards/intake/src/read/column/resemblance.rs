//! Detects that a column which stays text looks like amounts or dates, so that a note can suggest `--types`.

use crate::read::spelling::amount::is_amount;
use crate::read::spelling::date::is_date;

/// How many cells of a text column are checked for looking like amounts or dates. A sample is enough, since the outcome
/// affects only a hint to the user.
const SAMPLED_CELLS: u32 = 1000;

#[derive(Default)]
pub(super) struct Resemblance {
    cells: u32,
    amounts: u32,
    dates: u32,
}

impl Resemblance {
    /// Counts whether a cell looks like an amount or a date. `text` must be trimmed already.
    #[inline]
    pub fn observe(&mut self, text: &str) {
        if self.cells < SAMPLED_CELLS && !text.is_empty() {
            self.count(text);
        }
    }

    fn count(&mut self, text: &str) {
        // Do not count `007`, `1e5` or `+4930123` as amounts: such text is as often an id or a phone number.
        let is_code = text.chars().all(|c| c.is_alphanumeric() || c == '+')
            && (!text.bytes().all(|byte| byte.is_ascii_digit()) || (text.len() > 1 && text.starts_with('0')));
        self.amounts += u32::from(self.amounts == self.cells && !is_code && is_amount(text));
        self.dates += u32::from(self.dates == self.cells && is_date(text));
        self.cells += 1;
    }

    /// Returns `"dates"` or `"amounts"` if every sampled cell looks like one.
    pub fn conclude(&self) -> Option<&'static str> {
        let all = |count| count > 0 && count == self.cells;
        all(self.dates).then_some("dates").or(all(self.amounts).then_some("amounts"))
    }
}
