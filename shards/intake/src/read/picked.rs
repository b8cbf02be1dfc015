//! Reads the columns that a job asks for (its *picks*) from a format that has types of its own, such as Parquet, and
//! converts each column to the requested type.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};

use super::Decoder;
use super::column::{self, ColumnParser, ColumnProfile, Locale, ReadRequest};
use super::notes::Notes;
use crate::error::printable;
use crate::{Chunk, IntakeError};

/// Opens the file again. If column positions are passed, the decoder may leave out all other columns.
pub(super) type Open<'a> = dyn Fn(Option<&[usize]>) -> Result<Box<dyn Decoder>, IntakeError> + 'a;

pub(super) struct Picked {
    file: Box<dyn Decoder>,
    /// For each requested column that the file has: its position in the file's chunks, and the parser that converts it,
    /// if it needs converting.
    columns: Vec<(usize, Option<ColumnParser>)>,
    schema: SchemaRef,
    found: Vec<bool>,
}

impl Picked {
    /// Finds the requested columns, and prepares to convert them. `whole` is the file already opened with all of its
    /// columns, and `open` opens it again.
    pub fn open(
        source: &str,
        whole: Box<dyn Decoder>,
        open: &Open,
        request: &ReadRequest,
        notes: &mut Notes,
    ) -> Result<Self, IntakeError> {
        let all = whole.schema().unwrap_or_else(|| Arc::new(Schema::empty()));
        let names: Vec<_> = all.fields().iter().map(|field| field.name().clone()).collect();
        let located = request.locate(source, &names, &names)?;
        let mut kept: Vec<_> = located.iter().flatten().map(|(position, _)| *position).collect();
        kept.sort_unstable();
        kept.dedup();
        let is_projected = whole.can_project();
        let in_chunks = |position| if is_projected { kept.partition_point(|kept| *kept < position) } else { position };

        let found = located.iter().map(Option::is_some).collect();
        let mut columns = Vec::new();
        let mut fields = Vec::new();
        let mut profiles = Vec::new();
        for (position, requested) in located.into_iter().flatten() {
            let field = &all.fields()[position];
            if requested.changes(field) {
                profiles.push((columns.len(), ColumnProfile::new(field.name().clone(), requested)));
            }
            columns.push((in_chunks(position), None));
            fields.push(Arc::clone(field));
        }
        // The decimal mark and date order of a text column depend on all its cells, so such columns need a first pass.
        let locale = Locale::new(request.settings, false);
        let mut spelled: Vec<_> = profiles.iter_mut().filter(|(at, _)| column::holds_text(&fields[*at])).collect();
        let mut file = if is_projected { open(Some(&kept))? } else { whole };
        if !spelled.is_empty() {
            while let Some(chunk) = file.next_chunk()? {
                spelled
                    .iter_mut()
                    .try_for_each(|(at, profile)| profile.observe_all(&chunk, columns[*at].0, &locale))?;
            }
            file = open(Some(&kept))?;
        }
        let (converted, profiles): (Vec<_>, Vec<_>) = profiles.into_iter().unzip();
        for (at, column) in converted.into_iter().zip(column::resolve(&profiles, source, &locale, false, notes)?) {
            fields[at] = Arc::clone(&column.field);
            columns[at].1 = Some(column);
        }
        Ok(Self { file, columns, schema: Arc::new(Schema::new(fields)), found })
    }
}

impl Decoder for Picked {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, IntakeError> {
        let Some(chunk) = self.file.next_chunk()? else { return Ok(None) };
        let arrays = self.columns.iter().map(|(position, column)| match column {
            Some(column) => column.convert(&chunk, *position),
            None => Ok(Arc::clone(chunk.batch.column(*position))),
        });
        let options = RecordBatchOptions::new().with_row_count(Some(chunk.batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), arrays.collect::<Result<_, _>>()?, &options)
            .map_err(|error| IntakeError::malformed(chunk.place(0), printable(&error.to_string())))?;
        Ok(Some(Chunk { batch, ..chunk }))
    }

    fn schema(&self) -> Option<SchemaRef> {
        Some(self.schema.clone())
    }

    fn total_rows(&self) -> Option<u64> {
        self.file.total_rows()
    }

    fn found(&self) -> &[bool] {
        &self.found
    }
}
