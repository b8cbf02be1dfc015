//! What the commands that read users' files share: the flags, the reading thread, the progress bar, and sending rows.

use std::time::Duration;

use backsight_client::Upload;
use backsight_intake::{Chunk, IntakeError, Places, ReadOptions};
use backsight_proto::flight::Reading;
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::jobs::read_options;
use crate::{Result, values};

#[derive(Args)]
#[command(next_help_heading = "Reading files (each is found from the file unless it is given)")]
pub(super) struct ReadFlags {
    /// Like utf-8, utf-16le, windows-1252 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = values::character)]
    delimiter: Option<char>,
    /// The line that holds the header. With 0 there is none, and the columns are column1, column2, …
    #[arg(long, value_name = "N")]
    header_row: Option<u64>,
    /// dmy, mdy, ymd, or a pattern like DD/MM/YYYY
    #[arg(long, value_name = "FORMAT")]
    date_format: Option<String>,
    /// The decimal mark: `point` or `comma`
    #[arg(long, value_name = "MARK", value_parser = values::character)]
    decimal: Option<char>,
    /// Like "zip:text,price:decimal(12,2)". The types are text, int, decimal, float, bool, date, time, timestamp and json
    #[arg(long, value_name = "COLUMN:TYPE,…", value_parser = values::column_types)]
    types: Vec<values::ColumnTypes>,
    /// A workbook's sheet, by name or by position from 1
    #[arg(long, value_name = "SHEET")]
    sheet: Option<String>,
    /// The longest line of a text file, up to 1GiB [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    max_line: Option<usize>,
}

impl From<ReadFlags> for Reading {
    fn from(flags: ReadFlags) -> Self {
        let ReadFlags { encoding, delimiter, header_row, date_format, decimal, types, sheet, max_line } = flags;
        let types = types.into_iter().flat_map(|types| types.0).collect();
        Self { encoding, delimiter, header_row, date_format, decimal, types, sheet, max_line }
    }
}

impl From<ReadFlags> for ReadOptions {
    fn from(flags: ReadFlags) -> Self {
        read_options(&flags.into())
    }
}

/// A progress indicator that counts rows. It is shown only on a terminal.
pub(super) fn progress() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg} {human_pos} rows, {elapsed}");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    let bar = bar.with_message("reading").with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

/// Runs `read` on a blocking thread, one item ahead of the receiver. If `read` fails, its error is the last item.
pub(super) fn spawn<T: Send + 'static>(
    read: impl FnOnce(&mpsc::Sender<Result<T, IntakeError>>) -> Result<(), IntakeError> + Send + 'static,
) -> (JoinHandle<()>, mpsc::Receiver<Result<T, IntakeError>>) {
    let (sender, receiver) = mpsc::channel(1);
    let reader = tokio::task::spawn_blocking(move || {
        if let Err(error) = read(&sender) {
            drop(sender.blocking_send(Err(error)));
        }
    });
    (reader, receiver)
}

pub(super) async fn send<R>(upload: &mut Upload<R>, chunk: Chunk, progress: &ProgressBar) -> Result<()> {
    let (lines, before) = match chunk.places {
        Places::Lines(lines) => (lines, 0),
        Places::Rows { before } => (Vec::new(), before),
    };
    upload.rows(&chunk.source, &chunk.batch, lines, before).await?;
    progress.inc(chunk.batch.num_rows() as u64);
    Ok(())
}

pub(super) async fn commit<R>(upload: Upload<R>, progress: &ProgressBar) -> Result<R> {
    progress.set_message("committing");
    let committed = upload.finish().await;
    progress.finish_and_clear();
    Ok(committed?)
}
