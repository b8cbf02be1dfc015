//! The task that reads one input file, sorts its rows a piece at a time, and stores each sorted piece (a *run*) as a
//! temporary file. A run is stored in blocks of [`BLOCK_ROWS`] rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array, new_null_array};
use arrow::datatypes::{DataType, Field, Schema};
use backsight_intake::{Chunk, IntakeError, Pick, Places, ReadAs};
use backsight_oppset::{Key, RowGrouper};
use backsight_proto::flight::Reading;
use backsight_store::job::Spill;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::jobs::input::{InputFile, read_options};
use crate::jobs::scheduler::Task;
use crate::jobs::workspace::Workspace;
use crate::{Result, ipc};

/// The size of a run: how many bytes of rows are collected before they are sorted and stored.
const RUN_BYTES: usize = 48 << 20;

/// Rows in each block of a stored sorted run. A task that needs a range of rows reads whole blocks, so only the first
/// and the last block can hold rows outside that range.
pub(super) const BLOCK_ROWS: usize = 8 << 10;

/// Which of the job's input tables a file holds. This decides which columns are read from the file.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum InputTable {
    /// Only the dates and syms of oppsets, to be counted.
    Keys,
    Oppsets,
    Orders,
}

impl InputTable {
    /// The standard columns of this kind of file, and how many of the leading ones must have no nulls.
    fn picks(self) -> (Vec<Pick>, usize) {
        let date = Pick::required("date", ReadAs::Date);
        let sym = Pick::required("sym", ReadAs::Text);
        let id = |name| Pick::required(name, ReadAs::Int64);
        match self {
            Self::Keys => (vec![date, sym], 2),
            Self::Oppsets => (vec![date, sym, id("order_id")], 3),
            Self::Orders => (
                vec![
                    date,
                    id("order_id"),
                    id("parent_id"),
                    Pick::required("level", ReadAs::Int32),
                    Pick::optional("root_id", ReadAs::Int64),
                ],
                2,
            ),
        }
    }

    /// Returns the standard columns that are stored for this table's sorted rows. Any columns that the job only copies
    /// or sorts by are stored after them.
    pub(super) fn spilled(self) -> Vec<Field> {
        let id = |name| Field::new(name, DataType::Int64, true);
        match self {
            Self::Keys => Vec::new(),
            Self::Oppsets => vec![id("order_id").with_nullable(false)],
            Self::Orders => vec![
                id("order_id"),
                id("parent_id"),
                Field::new("level", DataType::Int32, true),
                id("root_id"),
                Field::new("line", DataType::UInt64, true),
            ],
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(in crate::jobs) struct Scan {
    pub(super) source: InputFile,
    pub(super) reading: Reading,
    pub(super) table: InputTable,
    /// The index of the input that this file belongs to, among the job's inputs of the same kind, such as `orders`. An
    /// input that is a table can have several files.
    pub(super) input: usize,
    /// Columns to keep as they are, if the file has them.
    pub(super) extras: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::jobs) struct ScannedFile {
    pub(super) name: String,
    /// What a position in the file is called in messages: `line` or `row`.
    pub(super) unit: String,
    pub(super) table: InputTable,
    pub(super) input: usize,
    /// The schema of the columns in `Scan::extras` that this file has, as an Arrow IPC stream.
    pub(super) extras: Vec<u8>,
    /// For each column of `extras`, whether it has any value that is not null.
    pub(super) filled: Vec<bool>,
    pub(super) runs: Vec<SpilledRun>,
    pub(super) notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SpilledRun {
    /// Each key (day and symbol) in the run, with its count of rows. Orders have no symbol, so their `sym` is empty.
    pub groups: Vec<(Key, u32)>,
    /// The run's rows, in a temporary file in the store. `None` for `InputTable::Keys`, whose rows are only counted.
    pub spill: Option<Spill>,
}

impl Task for Scan {
    type Output = ScannedFile;

    fn kind() -> String {
        format!("oppset scan {}", backsight_oppset::VERSION)
    }

    fn run(&self, workspace: &Workspace) -> Result<ScannedFile> {
        let (mut picks, never_null) = self.table.picks();
        let own = picks.len();
        picks.extend(self.extras.iter().map(|name| Pick::optional(name, ReadAs::Any)));
        let mut reader = workspace.read(&self.source, &read_options(&self.reading), &picks)?;
        let positions = reader.picked();
        let found = reader.schema();
        let extra = |(name, at): (&String, &Option<usize>)| {
            Some(((*at)?, found.field((*at)?).clone().with_name(name).with_nullable(true)))
        };
        let (extras_at, extras): (Vec<_>, Vec<_>) = self.extras.iter().zip(&positions[own..]).filter_map(extra).unzip();
        let keys = found
            .fields()
            .iter()
            .take(if self.table == InputTable::Orders { 1 } else { 2 })
            .map(|field| Field::clone(field));
        let schema = Arc::new(Schema::new(Vec::from_iter(keys.chain(self.table.spilled()).chain(extras.clone()))));

        let mut scanned = ScannedFile {
            name: self.source.name.clone(),
            unit: "row".into(),
            table: self.table,
            input: self.input,
            filled: vec![false; extras.len()],
            extras: ipc::encode(&Schema::new(extras), &[])?.into(),
            runs: Vec::new(),
            notes: reader.notes().to_vec(),
        };
        let (mut held, mut bytes) = (None, 0);
        while let Some(chunk) = reader.next().transpose()? {
            workspace.check()?;
            refuse_nulls(&chunk, 0..never_null)?;
            let batch = &chunk.batch;
            let count = chunk.batch.num_rows();
            let column = |at: &Option<usize>| {
                at.map_or_else(|| new_null_array(&DataType::Int64, count), |at| Arc::clone(batch.column(at)))
            };
            let lines = (self.table == InputTable::Orders)
                .then(|| Arc::new(UInt64Array::from_iter_values((0..count).map(|row| chunk.number(row)))) as ArrayRef);
            let columns = positions[..own]
                .iter()
                .map(column)
                .chain(lines)
                .chain(extras_at.iter().map(|at| Arc::clone(batch.column(*at))));
            let push = if self.table == InputTable::Orders { RowGrouper::push_orders } else { RowGrouper::push_rows };
            push(held.get_or_insert_default(), &RecordBatch::try_new(Arc::clone(&schema), columns.collect())?)?;
            for (filled, at) in scanned.filled.iter_mut().zip(&extras_at) {
                *filled |= batch.column(*at).logical_null_count() < count;
            }
            if matches!(chunk.places, Places::Lines(_)) {
                scanned.unit = "line".into();
            }
            bytes += ipc::batch_bytes(batch);
            if let Some(full) = held.take_if(|_| bytes >= RUN_BYTES) {
                scanned.runs.push(self.store_run(workspace, full)?);
                bytes = 0;
            }
        }
        scanned.runs.extend(held.map(|rest| self.store_run(workspace, rest)).transpose()?);
        Ok(scanned)
    }
}

impl Scan {
    fn store_run(&self, workspace: &Workspace, rows: RowGrouper) -> Result<SpilledRun> {
        let run = rows.finish();
        let spill = || run.blocks(BLOCK_ROWS).process_results(|blocks| workspace.spill(blocks))?;
        Ok(SpilledRun { spill: (self.table != InputTable::Keys).then(spill).transpose()?, groups: run.groups })
    }
}

/// Fails if any of `columns` has a null. The error names the first null.
pub(super) fn refuse_nulls(chunk: &Chunk, columns: std::ops::Range<usize>) -> Result<(), IntakeError> {
    let first_null = |at| {
        Some((
            chunk.batch.column(at).nulls().filter(|nulls| nulls.null_count() > 0)?.iter().position(|valid| !valid)?,
            at,
        ))
    };
    match columns.filter_map(first_null).min() {
        Some((row, at)) => Err(IntakeError::Cell {
            place: chunk.place(row),
            column: chunk.batch.schema_ref().field(at).name().clone(),
            problem: "it is empty, and every row needs one".into(),
        }),
        None => Ok(()),
    }
}
