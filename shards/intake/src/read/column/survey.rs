//! The first pass over one column, and what it settles.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};

use super::amounts::Amounts;
use super::dates::Dates;
use super::declared::{type_name, value_type};
use super::inference::Evidence;
use super::likeness::Likeness;
use super::wishes::Wish;
use super::{Cell, Column, Declared, Origin, Refusal};
use crate::IntakeError;
use crate::chunk::{json_field, line_place};
use crate::error::quoted;
use crate::read::notes::Notes;
use crate::read::options::Settings;
use crate::read::spelling::date::{DateFormat, Order};
use crate::read::spelling::number::Mark;
use crate::read::spelling::trimmed;

/// What is known of a file's spellings before its cells are seen.
pub(in crate::read) struct Locale {
    pub(super) decimal: Option<Mark>,
    pub(super) date_format: Option<DateFormat>,
    /// `1.234` may well mean 1234 here.
    pub(super) doubts_points: bool,
}

impl Locale {
    /// `may_be_local` says that the file could come from where the decimal mark is a comma.
    pub fn new(settings: &Settings, may_be_local: bool) -> Self {
        let doubts_points = settings.decimal.is_none() && may_be_local;
        Self { decimal: settings.decimal, date_format: settings.date_format.clone(), doubts_points }
    }
}

pub(in crate::read) struct Survey {
    pub name: String,
    wish: Wish,
    judge: Judge,
    likeness: Likeness,
    filled: bool,
    /// Its cells are placed by row, since the file has no lines.
    pub(super) counts_rows: bool,
}

enum Judge {
    /// The type is known, and has one spelling.
    None,
    Inference(Evidence),
    Amounts(Box<Amounts>),
    Dates(Box<Dates>),
}

impl Survey {
    pub fn new(name: String, wish: Wish) -> Self {
        let amounts = |holds_thousandths, is_float| Judge::Amounts(Box::new(Amounts::new(holds_thousandths, is_float)));
        let of_type = |data_type: &DataType| match *value_type(data_type) {
            DataType::Decimal32(_, scale)
            | DataType::Decimal64(_, scale)
            | DataType::Decimal128(_, scale)
            | DataType::Decimal256(_, scale) => amounts(scale >= 3, false),
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Judge::Dates(Box::default()),
            ref other if other.is_numeric() => amounts(other.is_floating(), other.is_floating()),
            _ => Judge::None,
        };
        let judge = match (&wish.target, &wish.declared) {
            (Some(field), _) => of_type(field.data_type()),
            (None, Some(Declared::Exactly(data_type))) => of_type(data_type),
            (None, Some(Declared::Decimal)) => amounts(true, false),
            (None, Some(Declared::Timestamp)) => Judge::Dates(Box::default()),
            (None, None) if !wish.text => Judge::Inference(Evidence::None),
            (None, _) => Judge::None,
        };
        Self { name, wish, judge, likeness: Likeness::default(), filled: false, counts_rows: false }
    }

    /// Weighs the cells of consecutive lines. An error comes with its line.
    #[inline]
    pub fn weigh_each<'a>(
        &mut self,
        cells: impl Iterator<Item = Option<Cell<'a>>>,
        source: &str,
        first_line: u64,
        locale: &Locale,
    ) -> Result<(), (u64, IntakeError)> {
        if self.filled && matches!(self.judge, Judge::None) {
            return Ok(());
        }
        let mut filled = (first_line..).zip(cells).filter_map(|(line, cell)| Some((line, cell?)));
        filled.try_for_each(|(line, cell)| self.weigh(cell, source, line, locale).map_err(|error| (line, error)))
    }

    #[inline(always)]
    pub fn weigh(&mut self, cell: Cell, source: &str, line: u64, locale: &Locale) -> Result<(), IntakeError> {
        self.filled = true;
        let text = trimmed(cell.text);
        let weighed = match &mut self.judge {
            Judge::None => Ok(()),
            Judge::Inference(evidence) => {
                evidence.weigh(cell, locale);
                // Programs write JSON, so a string in it is meant as one.
                if matches!(cell.origin, Origin::Written | Origin::Sheet) {
                    self.likeness.weigh(cell.text);
                }
                Ok(())
            }
            _ if text.is_empty() => Ok(()),
            Judge::Amounts(amounts) => amounts.weigh(Cell { text, ..cell }, line, locale),
            Judge::Dates(dates) => dates.weigh(text, line, locale),
        };
        weighed.map_err(|refusal| self.refuse(source, refusal))
    }

    /// Whether it has no cells, and nobody asked for it.
    pub fn is_idle(&self) -> bool {
        !self.filled && self.wish.target.is_none() && self.wish.declared.is_none()
    }

    fn column(&self, locale: &Locale, from_json: bool, remarks: &mut Vec<String>) -> Result<Column, Refusal> {
        let mut mark = locale.decimal.unwrap_or(Mark::Point);
        let mut dates = locale.date_format.clone().unwrap_or(DateFormat::found(Order::Year));
        let found = match &self.judge {
            Judge::None => Some(DataType::Utf8),
            Judge::Inference(evidence) => evidence.verdict(from_json),
            Judge::Amounts(amounts) => {
                let places;
                (mark, places) = amounts.verdict(locale, remarks)?;
                Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, places.min(DECIMAL128_MAX_PRECISION.into()) as i8))
            }
            Judge::Dates(judge) => {
                dates = judge.verdict(locale, remarks)?;
                Some(judge.timestamp_type())
            }
        };
        let field = match (&self.wish.target, &self.wish.declared, found) {
            (Some(field), ..) => field.clone(),
            (None, Some(Declared::Exactly(data_type)), _) => Arc::new(Field::new(&self.name, data_type.clone(), true)),
            (None, Some(Declared::Json), _) | (None, _, None) => Arc::new(json_field(&self.name)),
            (None, _, Some(data_type)) => Arc::new(Field::new(&self.name, data_type, true)),
        };
        Ok(Column { field, mark, dates, drops_zeros: self.wish.declared.is_some(), drops_times: self.wish.drops_times })
    }

    #[cold]
    fn refuse(&self, source: &str, Refusal { line, problem }: Refusal) -> IntakeError {
        let place = if self.counts_rows { format!("{source}, row {line}") } else { line_place(source, line) };
        IntakeError::Cell { place, column: self.name.clone(), problem }
    }
}

/// Settles every column, and notes what was inferred.
pub(in crate::read) fn settle(
    surveys: &[Survey],
    source: &str,
    locale: &Locale,
    from_json: bool,
    notes: &mut Notes,
) -> Result<Vec<Column>, IntakeError> {
    let mut columns = Vec::new();
    let [mut inferred, mut spelled, mut doubted, mut alike] = [const { Vec::new() }; 4];
    for survey in surveys {
        let (name, mut remarks) = (quoted(&survey.name), Vec::new());
        let column =
            survey.column(locale, from_json, &mut remarks).map_err(|refusal| survey.refuse(source, refusal))?;
        match (&survey.judge, column.field.data_type()) {
            (Judge::Inference(evidence), _) if evidence.is_in_doubt() => doubted.push(name),
            (Judge::Inference(evidence), _) if evidence.verdict(from_json).is_none() => {
                inferred.push(format!("{name} as JSON"))
            }
            (Judge::Inference(_), DataType::Utf8) => {
                alike.extend(survey.likeness.verdict().map(|kind| format!("{name} looks like {kind}")))
            }
            (Judge::Inference(_), data_type) => inferred.push(format!("{name} as {}", type_name(data_type))),
            _ if remarks.is_empty() => {}
            _ => spelled.push(format!("{name} with {}", remarks.join(" and "))),
        }
        columns.push(column);
    }
    notes.list("read", inferred);
    notes.list("read", spelled);
    notes.list("kept as text until --decimal says whether a point separates thousands:", doubted);
    notes.list("kept as text until --types declares a type:", alike);
    Ok(columns)
}
