//! The rules for a row's operation, identity, type and content.

use super::mapping::{Candidate, ChunkColumn, ColumnMapping, FileKind};
use super::names::{FROM, ID, TO};
use super::row::{Identity, TypeRef, not_a_tag, too_long};
use super::row_error::RowError;
use crate::error::quoted;
use crate::json;
use crate::limits::MAX_NAME_BYTES;

impl<'a> ColumnMapping<'a> {
    #[inline]
    pub fn is_delete(&self, row: usize, scratch: &mut String) -> Result<bool, RowError> {
        let by_op = match self.op.pick(row)? {
            Some(op) => either(op.column, row, ["put", "delete"], scratch)?,
            None => false,
        };
        let by_tombstone = match self.tombstone.pick(row)? {
            Some(tombstone) => either(tombstone.column, row, ["false", "true"], scratch)?,
            None => false,
        };
        Ok(by_op || by_tombstone)
    }

    /// Returns the artifact or edge that a row names, and whether the row uses an export's column names (`artifact_id`
    /// or `from_node`).
    #[inline]
    pub fn identity<'s>(&self, row: usize, scratch: &'s mut [String; 3]) -> Result<(Identity<'s>, bool), RowError>
    where
        'a: 's,
    {
        let [first, second, third] = scratch;
        let role_candidate = self.role.pick(row)?;
        let role = match role_candidate {
            Some(role) => name(role.column, row, "role", third)?,
            None => "",
        };
        match (self.id.pick(row)?, self.from.pick(row)?, self.to.pick(row)?) {
            (None, Some(from), Some(to)) => {
                let edge = Identity::Edge { from: id(from.column, row, first)?, to: id(to.column, row, second)?, role };
                Ok((edge, from.exported))
            }
            (Some(artifact), from, to) => match from.or(to).or(role_candidate.filter(|_| !role.is_empty())) {
                None => Ok((Identity::Artifact { id: id(artifact.column, row, first)? }, artifact.exported)),
                Some(edge) => Err(mixed(artifact, edge)),
            },
            (None, Some(end), None) => Err(self.one_end(end, TO)),
            (None, None, Some(end)) => Err(self.one_end(end, FROM)),
            (None, None, None) => Err(self.no_identity(row)),
        }
    }

    #[inline]
    pub fn type_of<'s>(&self, row: usize, scratch: &'s mut String) -> Result<Option<TypeRef<'s>>, RowError>
    where
        'a: 's,
    {
        let Some(Candidate { column, exported }) = self.type_ref.pick(row)? else { return Ok(None) };
        if let Some(tag) = column.cells.signed(row).and_then(|number| u32::try_from(number).ok()) {
            return Ok(Some(TypeRef::Tag(tag)));
        }
        let text = column.cells.text(row, scratch).map_err(|problem| column.error(problem))?;
        let type_ref = TypeRef::parse(text).map_err(|problem| column.error(problem))?;

        // Refuse a type name that looks like a number. CSV cannot mark a cell as text, and there `-1` or `7.0` is far
        // more likely a damaged type number (tag) than a name.
        let untyped_number = || column.file_kind == FileKind::Delimited && !exported && is_number(text);
        if matches!(type_ref, TypeRef::Name(_)) && (!column.cells.is_text(row) || untyped_number()) {
            return Err(column.error(not_a_tag(text)));
        }
        Ok(Some(type_ref))
    }

    /// Returns the path in a row's `content_file` cell and the column that holds it, or `None` if the row has no path.
    #[inline]
    pub fn content<'s>(
        &self,
        row: usize,
        scratch: &'s mut String,
    ) -> Result<Option<(&'s str, &'a ChunkColumn<'a>)>, RowError>
    where
        'a: 's,
    {
        let Some(Candidate { column, .. }) = self.content_file.pick(row)? else { return Ok(None) };
        if self.id.pick(row)?.is_none() {
            return Err(column.error("only an artifact has content; leave the cell empty, or give the row an id"));
        }
        match column.cells.text(row, scratch).map_err(|problem| column.error(problem))? {
            "" => Err(column.error("the path is empty; name a file, or make the cell null")),
            path => Ok(Some((path, column))),
        }
    }

    #[cold]
    fn one_end(&self, given: Candidate, missing: &str) -> RowError {
        let given = quoted(given.column.name);
        let missing = self.display_name(missing);
        RowError::in_row(format!("the row has {given} but no {missing}; an edge needs both ends"))
    }

    #[cold]
    fn no_identity(&self, row: usize) -> RowError {
        RowError::in_row(format!(
            "the row needs a value in {} to be an artifact, or in {} and {} to be an edge; {}, and --columns can \
             assign others, as in --columns from=src,to=dst",
            self.display_name(ID),
            self.display_name(FROM),
            self.display_name(TO),
            self.listing(row)
        ))
    }
}

#[cold]
fn mixed(artifact: Candidate, edge: Candidate) -> RowError {
    RowError::in_row(format!(
        "the row has {}, as an artifact does, and {}, as an edge does; give each its own row, or rename the column \
         that is only an attribute",
        quoted(artifact.column.name),
        quoted(edge.column.name)
    ))
}

/// Parses a cell that must hold one of the two words passed as `no` and `yes`, in any letter case. Returns true for the
/// word `yes`.
#[inline]
fn either(column: &ChunkColumn, row: usize, [no, yes]: [&str; 2], scratch: &mut String) -> Result<bool, RowError> {
    match column.cells.label(row, scratch).map_err(|problem| column.error(problem))?.trim() {
        word if word.eq_ignore_ascii_case(no) => Ok(false),
        word if word.eq_ignore_ascii_case(yes) => Ok(true),
        word => Err(column.error(format!("{} is neither {no} nor {yes}", quoted(word)))),
    }
}

#[inline]
fn name<'s>(column: &'s ChunkColumn, row: usize, what: &str, scratch: &'s mut String) -> Result<&'s str, RowError> {
    match column.cells.text(row, scratch).map_err(|problem| column.error(problem))? {
        text if text.len() > MAX_NAME_BYTES => Err(column.error(too_long(what, text))),
        text => Ok(text),
    }
}

#[inline]
fn id<'s>(column: &'s ChunkColumn, row: usize, scratch: &'s mut String) -> Result<&'s str, RowError> {
    match name(column, row, "id", scratch)? {
        "" => Err(column.error("the id is empty; give it some text, or make the cell null")),
        id => Ok(id),
    }
}

fn is_number(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    json::is_integer(whole) && fraction.bytes().all(|byte| byte.is_ascii_digit())
}
