//! Walks the rows of a load's chunks, and finds where its commits start.

use super::attrs::AttrsWriter;
use super::mapping::{ChunkColumns, ColumnMapping};
use super::options::LoadOptions;
use super::row::{Identity, LoadRow, TypeRef};
use super::row_error::RowError;
use crate::error::quoted;
use crate::{Chunk, IntakeError};

/// Interprets the chunks of one load, which must be given in order.
pub struct Interpreter {
    options: LoadOptions,
    /// The `--columns` assignments, as (load column, file column), whose file column has not appeared in any chunk yet.
    unseen: Vec<(String, String)>,
    commits: CommitTracker,
    scratch: Scratch,
}

impl Interpreter {
    /// Creates an interpreter. Fails if the options are invalid regardless of the files.
    pub fn new(options: LoadOptions) -> Result<Self, IntakeError> {
        options.check()?;
        Ok(Self {
            unseen: options.columns.clone(),
            options,
            commits: CommitTracker::default(),
            scratch: Scratch::default(),
        })
    }

    /// Calls `each` for every row of `chunk` in order. Stops at the first row that is invalid, or for which `each`
    /// fails.
    pub fn interpret<E: From<IntakeError>>(
        &mut self,
        chunk: &Chunk,
        mut each: impl FnMut(LoadRow<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let columns = ChunkColumns::of(chunk)?;
        let mapping = ColumnMapping::new(&columns, &self.options);
        let default_type = self.options.default_type_ref()?;
        let commit_by = self.options.commit_by.as_deref();
        self.unseen.retain(|(_, file_column)| columns.find(file_column).is_none());

        for row in 0..chunk.batch.num_rows() {
            let load_row = self
                .commits
                .starts_at(&mapping, commit_by, row)
                .and_then(|starts_commit| self.scratch.read(&mapping, row, starts_commit, default_type));
            each(load_row.map_err(|error| error.at(chunk, row))?)?;
        }
        Ok(())
    }

    /// Call this after the last chunk and before committing. It fails if `--columns` names a column that no file had,
    /// unless the load had no rows. The check cannot be made on each chunk, since the files of a load may have
    /// different columns.
    pub fn finish(&self) -> Result<(), IntakeError> {
        match self.unseen.first() {
            Some((name, file_column)) if self.commits.started => Err(IntakeError::Options(format!(
                "--columns takes {name} from {}, but no file has such a column; check its spelling",
                quoted(file_column)
            ))),
            _ => Ok(()),
        }
    }
}

/// Finds where commits start: at each change of the `--commit-by` value. Values are compared as text, so that one
/// commit can continue into a file of another format.
#[derive(Default)]
struct CommitTracker {
    started: bool,
    value: String,
    scratch: String,
}

impl CommitTracker {
    fn starts_at(&mut self, mapping: &ColumnMapping, commit_by: Option<&str>, row: usize) -> Result<bool, RowError> {
        let first = !std::mem::replace(&mut self.started, true);
        let Some(name) = commit_by else { return Ok(first) };
        let Some(column) = mapping.commit_by.filter(|column| !column.cells.is_null(row)) else {
            let problem =
                format!("--commit-by needs a value in every row, and this has none; {}", mapping.listing(row));
            return Err(RowError::in_column(name, problem));
        };
        if row > 0 && column.cells.signed(row).is_some_and(|value| Some(value) == column.cells.signed(row - 1)) {
            return Ok(false);
        }
        let value = column.cells.label(row, &mut self.scratch).map_err(|problem| column.error(problem))?;
        let changed = value != self.value;
        if changed {
            value.clone_into(&mut self.value);
        }
        Ok(first || changed)
    }
}

/// Buffers for a row's text that cannot be borrowed from the chunk, such as an integer id or an unescaped string. They
/// are reused so that rows allocate nothing.
#[derive(Default)]
struct Scratch {
    op: String,
    identity: [String; 3],
    type_name: String,
    content_file: String,
    attrs: AttrsWriter,
}

impl Scratch {
    fn read<'a>(
        &'a mut self,
        mapping: &ColumnMapping<'a>,
        row: usize,
        starts_commit: bool,
        default_type: TypeRef<'a>,
    ) -> Result<LoadRow<'a>, RowError> {
        let (identity, exported) = mapping.identity(row, &mut self.identity)?;
        let delete = mapping.is_delete(row, &mut self.op)?;
        let type_ref = match identity {
            Identity::Artifact { .. } if delete => TypeRef::Tag(0),
            _ => mapping.type_of(row, &mut self.type_name)?.unwrap_or(default_type),
        };
        let (attrs, content_file) = if delete {
            ("", None)
        } else {
            let content_file = mapping.content(row, &mut self.content_file)?.map(|(path, _)| path);
            (self.attrs.write(mapping, row, exported)?, content_file)
        };
        Ok(LoadRow { row, starts_commit, identity, delete, type_ref, attrs, content_file })
    }
}
