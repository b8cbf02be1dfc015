//! A blocking interface to the store, through which a task reads its inputs and writes its spills and outputs.

use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::ipc::writer::StreamWriter;
use backsight_intake::{Input, Pick, ReadOptions, TableReader};
use backsight_memory::{Account, Entered, Stop};
use backsight_planner::{STACK_BYTES, find_table, read_part};
use backsight_store::job::{Output, Spill};
use backsight_store::{Content, ContentWriter, Logseq, Store, Uncommitted};
use futures::TryStreamExt;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::{Compression, Encoding, Type};
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::runtime::Handle;

use super::Jobs;
use super::input::{InputFile, InputLocation};
use super::scheduler::cancelled;
use super::streamed_file::StreamedFile;
use crate::{Error, Result, ipc};

/// Rows in a Parquet row group, which is the unit that one thread of a query scans.
const GROUP_ROWS: usize = 128 << 10;

pub(super) struct Workspace {
    store: Store,
    runtime: Handle,
    /// Counts the work's memory, and carries the signal to stop.
    account: Arc<Account>,
    threads: OnceLock<ThreadPool>,
    files: Uncommitted,
}

fn stopped(reason: Stop) -> Error {
    if reason == Stop::Cancelled { cancelled() } else { Error::JobMemory }
}

impl Workspace {
    /// Runs `work` on a blocking thread, which holds `slot` until it ends. If `work` fails or this future is dropped,
    /// the files that `work` stored are removed.
    pub(super) async fn run<T: Send + 'static>(
        jobs: &Jobs,
        slot: impl Send + 'static,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<(T, Uncommitted)> {
        let workspace = Self {
            store: jobs.store.clone(),
            runtime: Handle::current(),
            account: Arc::new(jobs.budget.open()),
            threads: OnceLock::new(),
            files: Uncommitted::new(&jobs.store),
        };
        let _stops_the_work = workspace.account.stop_on_drop();
        let span = tracing::Span::current();
        let task = jobs.threads.spawn_blocking(move || {
            let _held = (slot, span.entered(), workspace.enter());
            let outcome = work(&workspace);
            // If the work was stopped, report the reason for the stop. The work's own error would be only a symptom.
            let outcome = workspace.check().and(outcome);
            if outcome.is_err() {
                workspace.runtime.block_on(workspace.files.discard());
            }
            Ok((outcome?, workspace.files))
        });
        task.await?
    }

    /// Counts this thread's allocations as the work's, until the result is dropped.
    pub(super) fn enter(&self) -> Entered {
        self.account.enter()
    }

    /// Runs `work` in a rayon pool whose threads charge their allocations to this workspace's account. The first call
    /// starts `threads` threads.
    pub(super) fn in_parallel<T: Send>(&self, threads: usize, work: impl FnOnce() -> T + Send) -> Result<T> {
        if let Some(pool) = self.threads.get() {
            return Ok(pool.install(work));
        }
        let start = |thread: rayon::ThreadBuilder| {
            let account = Arc::clone(&self.account);
            let run = move || {
                let _charged = account.enter();
                thread.run();
            };
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run).map(drop)
        };
        let pool = ThreadPoolBuilder::new().num_threads(threads).spawn_handler(start).build();
        let pool = pool.map_err(|error| Error::fault("start threads", error))?;
        Ok(self.threads.get_or_init(|| pool).install(work))
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.account.check().is_err()
    }

    /// Fails if the work must stop, because its caller stopped waiting or it holds too much memory. Long loops call this.
    pub(super) fn check(&self) -> Result<()> {
        self.account.check().map_err(stopped)
    }

    /// Stops the work unless it may allocate `bytes` more.
    pub(super) fn check_room(&self, bytes: usize) -> Result<()> {
        self.account.check_room(bytes).inspect_err(|reason| self.account.stop(*reason)).map_err(stopped)
    }

    /// Blocks until `work` completes. Fails early if the job is stopped.
    pub(super) fn wait<T, E: Into<Error>>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T> {
        let outcome = self.runtime.block_on(self.account.stopped().run_until_cancelled(work));
        self.check()?;
        outcome.ok_or_else(cancelled)?.map_err(Into::into)
    }

    /// Reads the columns in `picks` from an input file, with the same reader that every command uses.
    pub(super) fn read(&self, source: &InputFile, options: &ReadOptions, picks: &[Pick]) -> Result<TableReader> {
        let failed = |error: io::Error| {
            Error::fault(format_args!("copy {} to the temporary folder (TMPDIR)", source.name), error)
        };
        if let (InputLocation::File(content), true) = (&source.stored, options.one_pass) {
            let file = StreamedFile::new(&self.store, content, &self.runtime, self.account.stopped().clone());
            return Ok(TableReader::pick(Input { name: source.name.clone(), file }, options, picks)?);
        }
        let mut file = tempfile::tempfile().map_err(failed)?;
        match &source.stored {
            InputLocation::File(content) => {
                let mut pieces = self.store.contents().read(content);
                while let Some(piece) = self.wait(pieces.try_next())? {
                    file.write_all(&piece).map_err(failed)?;
                }
            }
            InputLocation::Part { snapshot, table, number } => {
                self.copy_part(Logseq(*snapshot), table, *number, &mut file)?
            }
        }
        Ok(TableReader::pick(Input { name: source.name.clone(), file }, options, picks)?)
    }

    /// Writes part `number` of a table to `file` as Arrow IPC. The stored Parquet file may lack some of the table's
    /// columns, so it is not copied directly: its rows are read with the table's schema, as in a query.
    fn copy_part(&self, at: Logseq, table: &str, number: u64, file: &mut File) -> Result<()> {
        let snapshot = self.wait(self.store.snapshot(at))?;
        let table = find_table(&snapshot, table)?;
        let part = table.parts.iter().find(|part| part.number == number).cloned();
        let part = part.ok_or_else(|| Error::Fault(format!("`{}` has no part {number}", table.name)))?;
        let mut writer = StreamWriter::try_new_buffered(file, &table.schema)?;
        let mut batches = read_part(&snapshot, table, part);
        while let Some(batch) = self.wait(batches.try_next())? {
            writer.write(&batch)?;
        }
        Ok(writer.finish().and_then(|()| writer.flush())?)
    }

    /// Stores `batches` in a temporary file (a *spill*) for a later task. Each batch becomes one block of that file.
    pub(super) fn spill(&self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Spill> {
        let blocks = batches.into_iter().map(|batch| ipc::encode(&batch.schema(), &[batch])).collect::<Result<_>>()?;
        Ok(self.runtime.block_on(self.files.put_spill(blocks))?)
    }

    pub(super) fn read_spill(&self, spill: &Spill) -> Result<Vec<RecordBatch>> {
        let blocks = self.wait(self.store.contents().read_spill(spill))?;
        Ok(blocks.into_iter().map(ipc::decode).collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// Stores an output.
    pub(super) fn put_file(&self, path: &str, bytes: Vec<u8>) -> Result<Output> {
        let mut writer = ContentWriter::new(&self.files);
        self.keep(path, async move { writer.write(bytes.into()).await.map(|()| writer)?.finish().await })
    }

    /// Stores `batches` as a Parquet output, which a table can also use as a part. There must be at least one batch.
    pub(super) fn put_parquet<E: Into<Error>>(
        &self,
        path: &str,
        batches: impl IntoIterator<Item = Result<RecordBatch, E>>,
    ) -> Result<Output> {
        let unfit = |error: ParquetError| Error::mistake(format_args!("cannot write {path}"), error);
        let mut batches = batches.into_iter().map(|batch| self.check().and(batch.map_err(Into::into)));
        let first = batches.next().unwrap_or_else(|| Err(Error::Fault(format!("{path} has no columns"))))?;
        let schema = first.schema();
        let properties = properties(&first).map_err(unfit)?;
        let mut writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&schema), Some(properties)).map_err(unfit)?;
        [Ok(first)].into_iter().chain(batches).try_for_each(|batch| writer.write(&batch?).map_err(unfit))?;
        self.keep(path, self.files.put_parquet(writer.into_inner().map_err(unfit)?.into(), &schema))
    }

    fn keep(&self, path: &str, store: impl Future<Output = backsight_store::Result<Content>>) -> Result<Output> {
        self.check()?;
        Ok(Output { path: path.to_owned(), content: self.runtime.block_on(store)? })
    }
}

/// Integer columns use delta encoding: in outputs they mostly count up or repeat, so their deltas are small and quick
/// to pack.
fn properties(batch: &RecordBatch) -> Result<WriterProperties, ParquetError> {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_write_batch_size(8 << 10)
        .set_max_row_group_row_count(Some(GROUP_ROWS));
    for column in ArrowSchemaConverter::new().convert(batch.schema_ref())?.columns() {
        if matches!(column.physical_type(), Type::INT32 | Type::INT64) {
            properties = properties
                .set_column_dictionary_enabled(column.path().clone(), false)
                .set_column_encoding(column.path().clone(), Encoding::DELTA_BINARY_PACKED);
        }
    }
    Ok(properties.build())
}
