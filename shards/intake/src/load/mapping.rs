//! Decides which columns of a chunk supply the *load columns* (those with a special meaning, such as `id`, `from` and
//! `type`), and which are attributes.
//!
//! A JSON Lines chunk has a column for every key in any of its rows, so its schema depends on where the file was cut
//! into chunks. A row's meaning must not depend on that. Every rule that asks whether a column exists is therefore
//! evaluated for each row.

use super::cells::Cells;
use super::names::{
    self, ATTRS, CONTENT_FILE, DERIVED, FROM, ID, LOAD_COLUMNS, OP, ROLE, TO, TOMBSTONE, TYPE, TYPE_NAME,
};
use super::options::LoadOptions;
use super::row_error::RowError;
use crate::chunk::holds_json;
use crate::error::quoted;
use crate::{Chunk, IntakeError, Places, json};

/// The kind of file that a column came from. `Typed` is Parquet, Arrow, or a client's own batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileKind {
    Delimited,
    JsonLines,
    Typed,
}

pub(super) struct ChunkColumn<'a> {
    pub name: &'a str,
    pub cells: Cells,
    pub file_kind: FileKind,
}

impl ChunkColumn<'_> {
    /// Whether the row has this column at all, even as a null. Only in JSON Lines can a row lack a column.
    #[inline]
    fn is_in(&self, row: usize) -> bool {
        self.file_kind != FileKind::JsonLines || !self.cells.is_missing(row)
    }

    pub fn error(&self, problem: impl Into<String>) -> RowError {
        RowError::in_column(self.name, problem)
    }
}

/// The columns of a chunk, in the canonical order of their names.
pub(super) struct ChunkColumns<'a>(Vec<ChunkColumn<'a>>);

impl<'a> ChunkColumns<'a> {
    pub fn of(chunk: &'a Chunk) -> Result<Self, IntakeError> {
        let fields = chunk.batch.schema_ref().fields().iter();
        let mut columns: Vec<_> = fields
            .zip(chunk.batch.columns())
            .map(|(field, array)| {
                let file_kind = match chunk.places {
                    Places::Lines(_) if holds_json(field) => FileKind::JsonLines,
                    Places::Lines(_) => FileKind::Delimited,
                    Places::Rows { .. } => FileKind::Typed,
                };
                ChunkColumn { name: field.name(), cells: Cells::new(field, array), file_kind }
            })
            .collect();
        columns.sort_by_key(|column| column.name);
        if let Some(pair) = columns.windows(2).find(|pair| pair[0].name == pair[1].name) {
            let problem = format!("two columns are named {}; rename one", quoted(pair[0].name));
            return Err(IntakeError::malformed(&*chunk.source, problem));
        }
        Ok(Self(columns))
    }

    /// Finds a column by name. Letter case is ignored only for delimited files, whose headers people type by hand.
    pub fn find(&self, name: &str) -> Option<&ChunkColumn<'a>> {
        let forgiven =
            |column: &&ChunkColumn| column.file_kind == FileKind::Delimited && column.name.eq_ignore_ascii_case(name);
        self.0.iter().find(|column| column.name == name).or_else(|| self.0.iter().find(forgiven))
    }
}

/// A column of the chunk that may supply one of a record's fields, such as its `id` or `type`.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub column: &'a ChunkColumn<'a>,
    /// Whether the column has the name that Backsight uses when it exports records, such as `from_node` for `from`.
    pub exported: bool,
}

/// A column with a special meaning in a load, such as `id` or `type`, and the chunk's columns that may supply its
/// value. `assigned` takes precedence over `preferred`, and `preferred` over `usual`.
pub(super) struct LoadColumn<'a> {
    name: &'static str,
    /// The column that `--columns` assigns. In a row that has this column, the columns in `preferred` and `usual` are
    /// stored as ordinary attributes.
    assigned: Option<Candidate<'a>>,
    /// The column `type_name`. A file that Backsight exported has both a type's name and its number, and the name is
    /// used.
    preferred: Option<Candidate<'a>>,
    /// The columns that match by name: either `name` itself, or the name that Backsight exports it under, such as
    /// `from_node` for `from`. A row must not have a value in more than one of these columns.
    usual: Vec<Candidate<'a>>,
}

impl<'a> LoadColumn<'a> {
    fn new(name: &'static str, columns: &'a ChunkColumns<'a>, options: &LoadOptions, taken: &[&str]) -> Self {
        let exported = names::exported(name);
        let candidate =
            |name: &str| Some(Candidate { column: columns.find(name)?, exported: exported.contains(&name) });
        let mut load_column =
            Self { name, assigned: options.assigned(name).and_then(candidate), preferred: None, usual: Vec::new() };
        for &name in [name].iter().chain(exported) {
            match candidate(name).filter(|found| !taken.contains(&found.column.name)) {
                found if name == TYPE_NAME => load_column.preferred = found,
                found => load_column.usual.extend(found),
            }
        }
        load_column
    }

    /// Returns the column that supplies the value for this row, or `None` if the row has no value. Fails if two columns
    /// of equal precedence both have a value.
    #[inline(always)]
    pub fn pick(&self, row: usize) -> Result<Option<Candidate<'a>>, RowError> {
        let filled = |candidate: &Candidate| !candidate.column.cells.is_null(row);
        if let Some(assigned) = self.assigned.filter(|assigned| assigned.column.is_in(row)) {
            return Ok(Some(assigned).filter(filled));
        }
        if let Some(preferred) = self.preferred.filter(filled) {
            return Ok(Some(preferred));
        }
        let mut found = None;
        for candidate in &self.usual {
            if filled(candidate)
                && let Some(first) = found.replace(*candidate)
            {
                return Err(self.clash(first.column.name, candidate.column.name));
            }
        }
        Ok(found)
    }

    #[cold]
    fn clash(&self, first: &str, second: &str) -> RowError {
        let name = self.name;
        RowError::in_row(format!(
            "the columns {} and {} both give the row's {name}; keep one, or choose with --columns {name}={first}",
            quoted(first),
            quoted(second)
        ))
    }
}

/// A column that is an attribute in at least some rows.
pub(super) struct Attribute<'a> {
    pub column: &'a ChunkColumn<'a>,
    /// The column's name as a JSON key, with the colon after it.
    pub key: String,
    /// Whether the name is that of a column that the store computes, such as `logseq`.
    derived: bool,
    /// The column that `--columns` assigned in place of this one, if this column has a special name such as `id`. This
    /// column is then an ordinary attribute, but only in rows that have the assigned column.
    displaced_by: Option<&'a ChunkColumn<'a>>,
}

impl Attribute<'_> {
    /// Whether the attribute belongs in this row's attrs. `exported` says whether the row came from a Backsight export.
    /// Columns that the store computes, such as `kind` and `depth`, are dropped only from such rows, since those names
    /// are also common in users' own files.
    #[inline]
    pub fn applies(&self, row: usize, exported: bool) -> bool {
        let dropped = (self.derived && exported) || self.column.cells.is_null(row);
        !dropped && self.displaced_by.is_none_or(|assigned| assigned.is_in(row))
    }
}

/// What each column of one chunk means.
pub(super) struct ColumnMapping<'a> {
    pub op: LoadColumn<'a>,
    pub tombstone: LoadColumn<'a>,
    pub id: LoadColumn<'a>,
    pub from: LoadColumn<'a>,
    pub to: LoadColumn<'a>,
    pub role: LoadColumn<'a>,
    pub type_ref: LoadColumn<'a>,
    pub attrs: LoadColumn<'a>,
    pub content_file: LoadColumn<'a>,
    pub commit_by: Option<&'a ChunkColumn<'a>>,
    /// Sorted by name, as canonical JSON needs.
    pub attributes: Vec<Attribute<'a>>,
    columns: &'a ChunkColumns<'a>,
    options: &'a LoadOptions,
}

impl<'a> ColumnMapping<'a> {
    pub fn new(columns: &'a ChunkColumns<'a>, options: &'a LoadOptions) -> Self {
        let name_of = |wanted: &str| columns.find(wanted).map(|column| column.name);
        let taken: Vec<_> = LOAD_COLUMNS.iter().filter_map(|name| name_of(options.assigned(name)?)).collect();
        let derived: Vec<_> = DERIVED.into_iter().filter_map(name_of).collect();
        let commit_by = options.commit_by.as_deref().and_then(|name| columns.find(name));
        let load_columns = [OP, TOMBSTONE, ID, FROM, TO, ROLE, TYPE, ATTRS, CONTENT_FILE]
            .map(|name| LoadColumn::new(name, columns, options, &taken));

        let attribute = |column: &'a ChunkColumn<'a>| {
            if taken.contains(&column.name) || commit_by.is_some_and(|commit_by| commit_by.name == column.name) {
                return None;
            }
            let supplied = load_columns.iter().find(|load_column| {
                load_column.usual.iter().chain(&load_column.preferred).any(|usual| usual.column.name == column.name)
            });
            let displaced_by = match supplied {
                Some(load_column) => Some(load_column.assigned?.column),
                None => None,
            };
            let mut key = String::new();
            json::write_string(column.name, &mut key);
            key.push(':');
            Some(Attribute { column, key, derived: derived.contains(&column.name), displaced_by })
        };
        let attributes = columns.0.iter().filter_map(attribute).collect();
        let [op, tombstone, id, from, to, role, type_ref, attrs, content_file] = load_columns;
        Self {
            op,
            tombstone,
            id,
            from,
            to,
            role,
            type_ref,
            attrs,
            content_file,
            commit_by,
            attributes,
            columns,
            options,
        }
    }

    /// Returns the quoted name to show in a message for a column such as `id` or `type`. If `--columns` assigns one of
    /// the file's columns to it, that column's name is shown.
    pub fn display_name(&self, load_column: &str) -> String {
        quoted(self.options.assigned(load_column).unwrap_or(load_column))
    }

    /// Lists the names of the columns that a row has, for an error message.
    pub fn listing(&self, row: usize) -> String {
        const LISTED: usize = 12;
        let present = self.columns.0.iter().filter(|column| column.is_in(row));
        let mut names: Vec<_> = present.take(LISTED + 1).map(|column| quoted(column.name)).collect();
        if let Some(beyond) = names.get_mut(LISTED) {
            *beyond = "…".to_owned();
        }
        if names.is_empty() { "it has no columns".to_owned() } else { format!("its columns are {}", names.join(", ")) }
    }
}
