//! Finds the files that a load file names in its `content_file` column. This runs on the client, because a server node
//! never opens a path from a load.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::mapping::{ChunkColumns, ColumnMapping};
use super::options::LoadOptions;
use super::row_error::RowError;
use crate::error::quoted;
use crate::{Chunk, IntakeError};

/// Returns each distinct path in the `content_file` column of the chunk's rows that put a record, in order of first
/// use, with the file that the path resolves to.
///
/// A load file may be untrusted, so each path must resolve, after following symbolic links, to a regular file in or
/// under the load file's folder. For standard input (`-`), that folder is the working directory.
pub fn content_files(
    chunk: &Chunk,
    options: &LoadOptions,
    load_file: &Path,
) -> Result<Vec<(String, PathBuf)>, IntakeError> {
    let columns = ChunkColumns::of(chunk)?;
    let mapping = ColumnMapping::new(&columns, options);
    let folder = load_file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut files = Vec::new();
    let mut seen = HashSet::new();
    let mut scratch = String::new();

    let mut visit = |row| -> Result<(), RowError> {
        if mapping.content_file.pick(row)?.is_none() || mapping.is_delete(row, &mut scratch)? {
            return Ok(());
        }
        if let Some((cell, column)) = mapping.content(row, &mut scratch)?
            && seen.insert(cell.to_owned())
        {
            files.push((cell.to_owned(), resolve(cell, folder).map_err(|problem| column.error(problem))?));
        }
        Ok(())
    };
    for row in 0..chunk.batch.num_rows() {
        visit(row).map_err(|error| error.at(chunk, row))?;
    }
    Ok(files)
}

fn resolve(cell: &str, folder: &Path) -> Result<PathBuf, String> {
    let refuse = |what: &str| format!("{} {what}; name a file in or under the load file's folder", quoted(cell));
    let real = |path: &Path| path.canonicalize().map_err(|error| refuse(&format!("cannot be opened: {error}")));
    let path = real(&folder.join(cell))?;
    if !path.starts_with(real(folder)?) {
        return Err(refuse("leads outside the folder"));
    }
    if !path.is_file() {
        return Err(refuse("is not a regular file"));
    }
    Ok(path)
}
