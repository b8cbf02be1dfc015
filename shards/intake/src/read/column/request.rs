//! Collects the type that the caller wants for each column of a file. A type can come from the options, from the schema
//! of an existing table (the *target*), or from a job's request for a column (a *pick*).

use std::collections::HashSet;

use arrow::datatypes::{Field, FieldRef, Schema};

use super::DeclaredType;
use crate::IntakeError;
use crate::chunk::holds_json;
use crate::error::quoted;
use crate::read::notes::{Notes, listing};
use crate::read::options::Settings;
use crate::read::pick::{Pick, ReadAs};

/// Everything that the caller asks of one read.
pub(in crate::read) struct ReadRequest<'a> {
    pub settings: &'a Settings<'a>,
    /// The schema of the existing table that the rows will be added to.
    pub target: Option<&'a Schema>,
    /// Whether the file is read as a table, and not as one of the files of a load.
    pub table: bool,
    /// The only columns to read, if not all.
    pub picks: Option<&'a [Pick]>,
}

/// The type that the caller wants for one column. The first of these that is set decides it: `target` (the column in an
/// existing table), `declared` (from `--types` or a job), and `text` (keep the column as text).
#[derive(Clone, Default)]
pub(in crate::read) struct ColumnRequest {
    pub(super) target: Option<FieldRef>,
    pub(super) declared: Option<DeclaredType>,
    pub(super) text: bool,
    pub(super) drops_times: bool,
}

impl ColumnRequest {
    /// Returns this request if it declares a type, and otherwise `other`.
    pub fn or(self, other: &Self) -> Self {
        if self.declared.is_some() { self } else { other.clone() }
    }

    /// Whether `field` must be converted to give the declared type.
    pub fn changes(&self, field: &Field) -> bool {
        let Some(DeclaredType::Exactly(wanted)) = &self.declared else { return false };
        wanted != field.data_type() || holds_json(field)
    }
}

impl ReadRequest<'_> {
    /// Whether the caller mentions a column called `name`: in the options, in the existing table's schema, or among the
    /// columns to read. A row that contains such a name is probably the header.
    pub fn expects(&self, name: &str) -> bool {
        let declared = self.settings.types.iter().map(|&(column, _)| column);
        let targeted = self.target.iter().flat_map(|target| target.fields()).map(|field| field.name().as_str());
        let mut known = self
            .settings
            .text_columns
            .iter()
            .map(String::as_str)
            .chain(declared)
            .chain(targeted)
            .chain(self.picks.into_iter().flatten().filter_map(Pick::name));
        !name.is_empty() && known.any(|known| same_name(known, name))
    }

    /// Returns what the caller asks of the column for the JSON key `key`. Keys are written by programs, so a name in
    /// the existing table or in `--types` must match the key exactly, including letter case.
    pub fn of_key(&self, key: &str) -> ColumnRequest {
        let is_picked_as_text =
            |pick: &Pick| pick.read_as == ReadAs::Text && pick.name().is_some_and(|name| same_name(name, key));
        ColumnRequest {
            target: self.target.and_then(|target| target.fields().find(key)).map(|(_, field)| field.clone()),
            declared: self.settings.types.iter().find(|(column, _)| *column == key).map(|(_, kind)| kind.clone()),
            text: self.settings.all_text
                || self.settings.text_columns.iter().any(|text| same_name(text, key))
                || self.picks.into_iter().flatten().any(is_picked_as_text),
            drops_times: false,
        }
    }

    /// Returns what the caller asks of each column in a header, in the order of `names`. Letter case is ignored where
    /// no name matches exactly.
    pub fn of_header(&self, names: &[String]) -> Vec<ColumnRequest> {
        let mut requests: Vec<_> = names.iter().map(|name| self.of_key(name)).collect();
        let exact: HashSet<_> = names.iter().map(String::as_str).collect();
        for (column, kind) in &self.settings.types {
            if let Some(position) = find(column, names) {
                requests[position].declared.get_or_insert_with(|| kind.clone());
            }
        }
        for field in self.target.iter().flat_map(|target| target.fields()) {
            if !exact.contains(field.name().as_str())
                && let Some(position) = names.iter().position(|name| same_name(name, field.name()))
            {
                requests[position].target.get_or_insert_with(|| field.clone());
            }
        }
        requests
    }

    /// Looks up each pick (requested column) in `names`. Returns its position and the type requested for it, or `None`
    /// if the file lacks the column.
    pub fn locate(
        &self,
        source: &str,
        names: &[String],
        written: &[String],
    ) -> Result<Vec<Option<(usize, ColumnRequest)>>, IntakeError> {
        let locate = |pick: &Pick| {
            let requested = ColumnRequest {
                declared: pick.read_as.data_type().map(DeclaredType::Exactly),
                drops_times: pick.read_as == ReadAs::Day,
                ..ColumnRequest::default()
            };
            Ok(pick.locate(source, names, written)?.map(|position| (position, requested)))
        };
        self.picks.into_iter().flatten().map(locate).collect()
    }

    /// Reports the columns that `--types` names and the file lacks. This is an error if the file is read as a table. In
    /// a load it is only a note to the user, since the files of one load may differ in their columns.
    pub fn check_declared(
        &self,
        source: &str,
        names: &[String],
        is_header: bool,
        notes: &mut Notes,
    ) -> Result<(), IntakeError> {
        let has = |column: &str| {
            if is_header { find(column, names).is_some() } else { names.iter().any(|name| name == column) }
        };
        let absent =
            listing(self.settings.types.iter().filter(|(column, _)| !has(column)).map(|(column, _)| quoted(column)));
        if absent.is_empty() || names.is_empty() {
            return Ok(());
        }
        let present = listing(names.iter().map(|name| quoted(name)));
        let problem = format!("--types names {absent}, but the columns are {present}");
        if self.table {
            return Err(IntakeError::malformed(source, problem));
        }
        notes.add(problem);
        Ok(())
    }
}

fn find(column: &str, names: &[String]) -> Option<usize> {
    let by_position = || column.strip_prefix("column")?.parse::<usize>().ok()?.checked_sub(1);
    (names.iter().position(|name| name == column))
        .or_else(|| names.iter().position(|name| same_name(name, column)))
        .or_else(|| by_position().filter(|&position| position < names.len()))
}

/// Whether two names differ only in letter case and in spaces at their ends.
pub fn same_name(one: &str, other: &str) -> bool {
    one.trim().chars().flat_map(char::to_lowercase).eq(other.trim().chars().flat_map(char::to_lowercase))
}
