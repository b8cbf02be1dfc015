//! The first pass over a column: observes each cell, and then resolves the column's type and spelling.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field};

use super::amounts::AmountDetector;
use super::dates::DateDetector;
use super::declared::{type_name, value_type};
use super::inference::InferredType;
use super::request::ColumnRequest;
use super::resemblance::Resemblance;
use super::{Cell, ColumnError, ColumnParser, DeclaredType, Origin};
use crate::IntakeError;
use crate::chunk::{json_field, line_place};
use crate::error::quoted;
use crate::read::notes::Notes;
use crate::read::options::Settings;
use crate::read::spelling::date::{DateFormat, DateOrder};
use crate::read::spelling::number::DecimalMark;
use crate::read::spelling::trimmed;

/// What the options and the file's format say about numbers and dates, before any cell is seen.
pub(in crate::read) struct Locale {
    pub(super) decimal: Option<DecimalMark>,
    pub(super) date_format: Option<DateFormat>,
    /// Whether `1.234` may mean 1234 in this file.
    pub(super) point_is_ambiguous: bool,
}

impl Locale {
    /// Takes the decimal mark and date format from the options. `may_be_local` says that the file may come from a
    /// country where the decimal mark is a comma.
    pub fn new(settings: &Settings, may_be_local: bool) -> Self {
        let point_is_ambiguous = settings.decimal.is_none() && may_be_local;
        Self { decimal: settings.decimal, date_format: settings.date_format.clone(), point_is_ambiguous }
    }
}

/// What the first pass has learnt about one column so far.
pub(in crate::read) struct ColumnProfile {
    pub name: String,
    requested: ColumnRequest,
    detector: Detector,
    resemblance: Resemblance,
    /// Whether the column has at least one cell that is not null.
    filled: bool,
    /// Whether messages give a row number instead of a line, because the file has no lines.
    pub(super) counts_rows: bool,
}

/// What the first pass has to find out about a column.
enum Detector {
    /// Nothing needs detecting: the column's type is known, and needs no decimal mark or date order.
    None,
    Inference(InferredType),
    Amounts(Box<AmountDetector>),
    Dates(Box<DateDetector>),
}

impl ColumnProfile {
    pub fn new(name: String, requested: ColumnRequest) -> Self {
        let amounts =
            |holds_thousandths, is_float| Detector::Amounts(Box::new(AmountDetector::new(holds_thousandths, is_float)));
        let of_type = |data_type: &DataType| match *value_type(data_type) {
            DataType::Decimal32(_, scale)
            | DataType::Decimal64(_, scale)
            | DataType::Decimal128(_, scale)
            | DataType::Decimal256(_, scale) => amounts(scale >= 3, false),
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Detector::Dates(Box::default()),
            ref other if other.is_numeric() => amounts(other.is_floating(), other.is_floating()),
            _ => Detector::None,
        };
        let detector = match (&requested.target, &requested.declared) {
            (Some(field), _) => of_type(field.data_type()),
            (None, Some(DeclaredType::Exactly(data_type))) => of_type(data_type),
            (None, Some(DeclaredType::Decimal)) => amounts(true, false),
            (None, Some(DeclaredType::Timestamp)) => Detector::Dates(Box::default()),
            (None, None) if !requested.text => Detector::Inference(InferredType::None),
            (None, _) => Detector::None,
        };
        Self { name, requested, detector, resemblance: Resemblance::default(), filled: false, counts_rows: false }
    }

    /// Updates the profile with this column's cells from consecutive lines. If a cell is refused, returns its line
    /// number with the error.
    #[inline]
    pub fn observe_each<'a>(
        &mut self,
        cells: impl Iterator<Item = Option<Cell<'a>>>,
        source: &str,
        first_line: u64,
        locale: &Locale,
    ) -> Result<(), (u64, IntakeError)> {
        if self.filled && matches!(self.detector, Detector::None) {
            return Ok(());
        }
        let mut filled = (first_line..).zip(cells).filter_map(|(line, cell)| Some((line, cell?)));
        filled.try_for_each(|(line, cell)| self.observe(cell, source, line, locale).map_err(|error| (line, error)))
    }

    #[inline(always)]
    pub fn observe(&mut self, cell: Cell, source: &str, line: u64, locale: &Locale) -> Result<(), IntakeError> {
        self.filled = true;
        let text = trimmed(cell.text);
        let observed = match &mut self.detector {
            Detector::None => Ok(()),
            Detector::Inference(so_far) => {
                so_far.observe(cell, locale);
                // Check whether the text looks like amounts or dates, so that a note can suggest `--types`. Skip JSON
                // strings: a program wrote them, so they are meant to be text.
                if matches!(cell.origin, Origin::Written | Origin::Sheet) {
                    self.resemblance.observe(text);
                }
                Ok(())
            }
            _ if text.is_empty() => Ok(()),
            Detector::Amounts(amounts) => amounts.observe(Cell { text, ..cell }, line, locale),
            Detector::Dates(dates) => dates.observe(text, line, locale),
        };
        observed.map_err(|refusal| self.refuse(source, refusal))
    }

    /// Whether the column is empty, is not in the existing table that the rows will be added to, and has no declared
    /// type.
    pub fn is_unused(&self) -> bool {
        !self.filled && self.requested.target.is_none() && self.requested.declared.is_none()
    }

    fn column(&self, locale: &Locale, from_json: bool, remarks: &mut Vec<String>) -> Result<ColumnParser, ColumnError> {
        let mut mark = locale.decimal.unwrap_or(DecimalMark::Point);
        let mut dates = locale.date_format.clone().unwrap_or(DateFormat::found(DateOrder::Year));
        let found = match &self.detector {
            Detector::None => Some(DataType::Utf8),
            Detector::Inference(so_far) => so_far.conclude(from_json),
            Detector::Amounts(amounts) => {
                let places;
                (mark, places) = amounts.conclude(locale, remarks)?;
                Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, places.min(DECIMAL128_MAX_PRECISION.into()) as i8))
            }
            Detector::Dates(detected) => {
                dates = detected.conclude(locale, remarks)?;
                Some(detected.timestamp_type())
            }
        };
        let field = match (&self.requested.target, &self.requested.declared, found) {
            (Some(field), ..) => field.clone(),
            (None, Some(DeclaredType::Exactly(data_type)), _) => {
                Arc::new(Field::new(&self.name, data_type.clone(), true))
            }
            (None, Some(DeclaredType::Json), _) | (None, _, None) => Arc::new(json_field(&self.name)),
            (None, _, Some(data_type)) => Arc::new(Field::new(&self.name, data_type, true)),
        };
        Ok(ColumnParser {
            field,
            mark,
            dates,
            drops_zeros: self.requested.declared.is_some(),
            drops_times: self.requested.drops_times,
        })
    }

    #[cold]
    fn refuse(&self, source: &str, ColumnError { line, problem }: ColumnError) -> IntakeError {
        let place = if self.counts_rows { format!("{source}, row {line}") } else { line_place(source, line) };
        IntakeError::Cell { place, column: self.name.clone(), problem }
    }
}

/// Ends the first pass: returns a parser for each column, and notes what was inferred.
pub(in crate::read) fn resolve(
    profiles: &[ColumnProfile],
    source: &str,
    locale: &Locale,
    from_json: bool,
    notes: &mut Notes,
) -> Result<Vec<ColumnParser>, IntakeError> {
    let mut columns = Vec::new();
    let [mut inferred, mut spelled, mut ambiguous, mut resembling] = [const { Vec::new() }; 4];
    for profile in profiles {
        let name = quoted(&profile.name);
        let mut remarks = Vec::new();
        let column =
            profile.column(locale, from_json, &mut remarks).map_err(|refusal| profile.refuse(source, refusal))?;
        match (&profile.detector, column.field.data_type()) {
            (Detector::Inference(so_far), _) if so_far.is_ambiguous() => ambiguous.push(name),
            (Detector::Inference(so_far), _) if so_far.conclude(from_json).is_none() => {
                inferred.push(format!("{name} as JSON"))
            }
            (Detector::Inference(_), DataType::Utf8) => {
                resembling.extend(profile.resemblance.conclude().map(|kind| format!("{name} looks like {kind}")))
            }
            (Detector::Inference(_), data_type) => inferred.push(format!("{name} as {}", type_name(data_type))),
            _ if remarks.is_empty() => {}
            _ => spelled.push(format!("{name} with {}", remarks.join(" and "))),
        }
        columns.push(column);
    }
    notes.list("read", inferred);
    notes.list("read", spelled);
    notes.list("kept as text until --decimal says whether a point separates thousands:", ambiguous);
    notes.list("kept as text until --types declares a type:", resembling);
    Ok(columns)
}
