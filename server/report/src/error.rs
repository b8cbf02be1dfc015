//! Why a report can fail. No value in a ledger causes an error.

/// The result of reporting.
pub type Result<T, E = ReportError> = std::result::Result<T, E>;

/// Why the reports were not written.
#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    /// The rows are not those that were netted, or not in the form that the plan calls for.
    #[error("cannot report on these rows: {0}")]
    Mismatch(String),
    /// The workbook or its temporary files could not be written. Trying again may help.
    #[error("cannot write the workbook: {0}")]
    Unavailable(String),
}

impl From<rust_xlsxwriter::XlsxError> for ReportError {
    fn from(error: rust_xlsxwriter::XlsxError) -> Self {
        Self::Unavailable(error.to_string())
    }
}
