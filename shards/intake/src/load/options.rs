//! The flags of a load that change what its rows mean.

use super::names::{self, LOAD_COLUMNS};
use super::row::TypeRef;
use crate::IntakeError;
use crate::error::quoted;

/// The flags of a load that change what its rows mean.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LoadOptions {
    /// Consecutive rows with equal values in this column form one commit. The column is not stored.
    pub commit_by: Option<String>,
    /// `--columns`: pairs of a column that a load understands, such as `id`, and the file's column that supplies it.
    pub columns: Vec<(String, String)>,
    /// The type for rows that do not specify a type: a type name, or a numeric tag.
    pub default_type: Option<String>,
}

impl LoadOptions {
    /// The columns that must stay text, for [`ReadOptions::text_columns`](crate::ReadOptions::text_columns).
    pub fn text_columns(&self) -> Vec<String> {
        let exported = LOAD_COLUMNS.iter().flat_map(|column| names::exported(column));
        let usual = LOAD_COLUMNS.iter().chain(exported).chain([&names::TOMBSTONE]).map(|&name| name.to_owned());
        usual
            .chain(self.columns.iter().map(|(_, file_column)| file_column.clone()))
            .chain(self.commit_by.clone())
            .collect()
    }

    /// Returns the name of the file's column that `--columns` assigns to `load_column`, such as `id` or `type`.
    pub(super) fn assigned(&self, load_column: &str) -> Option<&str> {
        self.columns.iter().find(|(name, _)| name == load_column).map(|(_, file_column)| file_column.as_str())
    }

    pub(super) fn default_type_ref(&self) -> Result<TypeRef<'_>, IntakeError> {
        let parsed = self.default_type.as_deref().map_or(Ok(TypeRef::Tag(0)), TypeRef::parse);
        parsed.map_err(|problem| IntakeError::Options(format!("--type: {problem}")))
    }

    pub(super) fn check(&self) -> Result<(), IntakeError> {
        for (position, (name, _)) in self.columns.iter().enumerate() {
            if !LOAD_COLUMNS.contains(&name.as_str()) {
                return Err(IntakeError::Options(format!(
                    "--columns: {} is not a load column; left of each = put one of {}",
                    quoted(name),
                    LOAD_COLUMNS.join(", ")
                )));
            }
            if self.columns[..position].iter().any(|(earlier, _)| earlier == name) {
                return Err(IntakeError::Options(format!("--columns: {name} is assigned twice; keep one")));
            }
        }
        self.default_type_ref().map(drop)
    }
}
