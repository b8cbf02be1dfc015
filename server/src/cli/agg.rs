//! `backsight agg`, `agg add`, and the packer inside `serve --agg`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use backsight_agg::{AddOptions, Dataset, Failure, Host, Options, Packer, Report, Root, Round, Sleeps};
use backsight_output::escape_controls;
use backsight_store::{Location, Store};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::place::{Place, Target};
use super::{count, note, say, serve, values};
use crate::node::Node;
use crate::{Error, Result};

/// Failed slices of a dataset that `--once` spells out.
const SHOWN_FAILURES: usize = 20;

/// The packer would start dozens, and each holds megabytes of the allocator's. Beyond the cores, these few are for
/// writes that are syncing, and for the store's own tasks, which wait for others.
pub(super) fn blocking_threads() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get).min(16) + 6
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(super) struct Agg {
    #[command(subcommand)]
    command: Option<Command>,
    /// The folder or s3://BUCKET/PREFIX that holds SOURCE/klines/raw/
    #[arg(required = true, value_name = "ROOT")]
    root: Option<Location>,
    /// Pack what there is, report the failed slices, and end
    #[arg(long)]
    once: bool,
    /// Empty each dataset's agg/ folder first. Old snapshots keep their rows
    #[arg(long)]
    rebuild: bool,
    /// Try failed slices again, though their files have not changed
    #[arg(long)]
    retry_failed: bool,
    #[command(flatten)]
    packing: Packing,
    #[command(flatten)]
    place: Place,
}

#[derive(Subcommand)]
enum Command {
    /// Turn exchange dumps and saved REST replies into raw slices
    Add(Add),
}

#[derive(Args)]
#[command(next_help_heading = "Packing")]
pub(super) struct Packing {
    /// Slices in a sealed part
    #[arg(long, env = "BACKSIGHT_BATCH_SLICES", value_name = "N", default_value = "100")]
    batch_slices: NonZeroUsize,
    /// The sleep between polls when no slice waits
    #[arg(long, env = "BACKSIGHT_IDLE", value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    idle: Duration,
    /// The sleep between polls while some slices are too few for a part, or still growing
    #[arg(long, env = "BACKSIGHT_PARTIAL", value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    partial: Duration,
}

impl Packing {
    fn options(&self) -> Options {
        Options { batch_slices: self.batch_slices, rebuild: false, retry_failed: false }
    }

    fn sleeps(&self) -> Sleeps {
        Sleeps { idle: self.idle, partial: self.partial }
    }

    /// Packs the datasets that `node` owns, until `stop`.
    pub(super) async fn run_in(&self, node: &Node, store: Store, root: Root, stop: &CancellationToken) {
        // Until it has looked for its peers, a node takes itself for the owner of everything.
        stop.run_until_cancelled(node.find_peers()).await;
        Packer::new(root, store, self.options()).run(&InNode(node), self.sleeps(), stop).await;
    }
}

impl Agg {
    /// Whether it ends in its own time on a signal.
    pub(super) fn takes_signals(&self) -> bool {
        self.command.is_none()
    }

    pub(super) async fn run(self) -> Result<()> {
        let root = match (self.command, &self.root) {
            (Some(Command::Add(add)), _) => return add.run().await,
            (None, Some(root)) => Root::open(root)?,
            (None, None) => return Err(Error::Mistake("give the folder to pack".into())),
        };
        let Target::Data(data) = self.place.target()? else {
            return Err(Error::Mistake(
                "agg writes to the store itself, so give it the node's store as --data, or run `serve --agg ROOT`"
                    .into(),
            ));
        };
        let stop = serve::stop_on_signal()?;
        let store = Store::open_or_create(&data, self.place.settings()).await?;
        let options = Options { rebuild: self.rebuild, retry_failed: self.retry_failed, ..self.packing.options() };
        let mut packer = Packer::new(root, store.clone(), options);
        let host = Terminal { is_once: self.once, bar: Mutex::new(None) };
        if !self.once {
            note(format_args!("watching {}", self.root.map(|root| root.to_string()).unwrap_or_default()));
            tokio::select! {
                () = packer.run(&host, self.packing.sleeps(), &stop) => {}
                () = store.tend() => {}
            }
            host.clear_bar();
            note("stopped");
            return Ok(());
        }
        let round = packer.round(&host, &stop).await;
        host.clear_bar();
        if stop.is_cancelled() {
            return Err(Error::Fault("stopped by a signal; the next run goes on from here".into()));
        }
        conclude(&round, &store).await
    }
}

async fn conclude(round: &Round, store: &Store) -> Result<()> {
    if round.reports.iter().any(|(_, report)| report.committed.is_some())
        && let Err(error) = store.settle().await
    {
        note(format_args!("warning: the commits landed, but upkeep after them failed: {error}"));
    }
    match (round.errors.len(), round.reports.len()) {
        (0, 0) => note("there is no dataset: no folder is named SOURCE/klines/raw/SYMBOL/INTERVAL/limit=N"),
        (0, _) => {}
        (errors, _) => return Err(Error::Fault(format!("{} could not be packed", count(errors, "dataset")))),
    }
    Ok(())
}

fn summary(dataset: &Dataset, report: &Report) -> String {
    let sealed = match report.sealed_parts {
        0 => String::new(),
        parts => format!("sealed {} of {}; ", count(parts, "part"), count(report.sealed_rows, "row")),
    };
    let commit = report.committed.map_or_else(|| "nothing new".to_owned(), |logseq| format!("logseq {logseq}"));
    let (parts, head) = (count(report.parts, "part"), count(report.head_slices, "slice"));
    format!("{dataset}: {sealed}{parts} in all, {head} in the head, {} failed; {commit}", report.failed.len())
}

/// Tells standard error.
struct Terminal {
    is_once: bool,
    bar: Mutex<Option<ProgressBar>>,
}

impl Terminal {
    fn clear_bar(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }
}

impl Host for Terminal {
    fn progress(&self, dataset: &Dataset, done: usize, total: usize) {
        let begin = || {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} slices, {eta} left");
            let bar = ProgressBar::new(total as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            bar.with_message(escape_controls(&dataset.to_string()).to_string())
        };
        let mut bar = self.bar.lock();
        let bar = bar.get_or_insert_with(begin);
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    }

    fn failed(&self, dataset: &Dataset, hash: &str, failure: &Failure) {
        if !self.is_once {
            self.clear_bar();
            note(format_args!("{dataset}: slice {hash} failed: {}", failure.error));
        }
    }

    fn polled(&self, dataset: &Dataset, report: &Report) {
        self.clear_bar();
        if self.is_once || report.committed.is_some() {
            note(summary(dataset, report));
        }
        if self.is_once {
            for (hash, failure) in report.failed.iter().take(SHOWN_FAILURES) {
                note(format_args!("  slice {hash} failed: {}", failure.error));
            }
            if report.failed.len() > SHOWN_FAILURES {
                note(format_args!("  and {} more, which agg_failures lists", report.failed.len() - SHOWN_FAILURES));
            }
        }
    }

    fn error(&self, error: &str) {
        self.clear_bar();
        note(format_args!("error: {error}"));
    }

    fn warn(&self, warning: &str) {
        note(format_args!("warning: {warning}"));
    }
}

/// Packs what the node owns, and tells its log.
struct InNode<'a>(&'a Node);

impl Host for InNode<'_> {
    fn owns(&self, dataset: &Dataset) -> bool {
        self.0.owns(&dataset.to_string())
    }

    fn failed(&self, dataset: &Dataset, hash: &str, failure: &Failure) {
        tracing::warn!(%dataset, hash, error = failure.error, "a slice failed");
    }

    fn polled(&self, dataset: &Dataset, report: &Report) {
        if report.committed.is_some() {
            tracing::info!("{}", summary(dataset, report));
        }
    }

    fn error(&self, error: &str) {
        tracing::error!(error, "cannot pack");
    }

    fn warn(&self, warning: &str) {
        tracing::warn!("{warning}");
    }
}

#[derive(Args)]
struct Add {
    /// The folder or s3://BUCKET/PREFIX that holds SOURCE/klines/raw/. It is made if there is none
    #[arg(value_name = "ROOT")]
    root: Location,
    /// Dumps like BTCUSDT-1m-2025-01-01.zip or .csv, or saved REST replies
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The exchange
    #[arg(long, value_name = "NAME", default_value = "binance")]
    source: String,
    /// The symbol [default: from each file's name]
    #[arg(long, value_name = "SYMBOL")]
    symbol: Option<String>,
    /// The interval, like 1m [default: from each file's name]
    #[arg(long, value_name = "INTERVAL")]
    interval: Option<String>,
    /// The most rows in a slice
    #[arg(long, value_name = "N", default_value = "1000")]
    limit: u32,
}

impl Add {
    async fn run(self) -> Result<()> {
        let Self { root, files, source, symbol, interval, limit } = self;
        let options = AddOptions { source, symbol, interval, limit };
        for (dataset, added) in backsight_agg::add(&root, &files, &options, &|text| note(text)).await? {
            let (candles, slices) = (count(added.candles, "candle"), count(added.slices, "slice"));
            say(format_args!("{dataset}: added {candles} in {slices}, left out {} already held", added.held))?;
        }
        Ok(())
    }
}
