//! `backsight agg`, `agg add`, and the packer inside `serve --agg`.
//!
//! The *packer* (`backsight_agg`) turns raw *slices* of market data into the Parquet *parts* of the `klines` table. A
//! *dataset* is one folder of slices: one source, symbol, interval and limit.

mod reporters;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use backsight_agg::{AddOptions, PackOptions, Packer, PollIntervals, Root, Round};
use backsight_store::{Location, Store};
use clap::{Args, Subcommand};
use reporters::{LogReporter, TerminalReporter};
use tokio_util::sync::CancellationToken;

use super::target::{Target, TargetFlags};
use super::{count, note, say, serve, values};
use crate::node::Node;
use crate::{Error, Result, machine};

/// The cap on Tokio's blocking threads. Without a cap the packer starts dozens of threads, and the allocator keeps
/// megabytes for each. The six extra threads are for writes that are syncing to disk, and for the store's own tasks,
/// which block while they wait for other tasks.
pub(super) fn blocking_threads() -> usize {
    machine::cores().min(16) + 6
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
    packing: PackingFlags,
    #[command(flatten)]
    target: TargetFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Turn exchange dumps and saved REST replies into raw slices
    Add(Add),
}

#[derive(Args)]
#[command(next_help_heading = "Packing")]
pub(super) struct PackingFlags {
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

impl PackingFlags {
    fn options(&self) -> PackOptions {
        PackOptions { batch_slices: self.batch_slices, rebuild: false, retry_failed: false }
    }

    fn sleeps(&self) -> PollIntervals {
        PollIntervals { idle: self.idle, partial: self.partial }
    }

    /// Packs the datasets that `node` owns, until `stop` is cancelled.
    pub(super) async fn run_in(&self, node: &Node, store: Store, root: Root, stop: &CancellationToken) {
        // Look for the peers before packing. Until it has done so, a node believes that it owns every dataset.
        stop.run_until_cancelled(node.find_peers()).await;
        Packer::new(root, store, self.options()).run(&LogReporter(node), self.sleeps(), stop).await;
    }
}

impl Agg {
    /// Whether the command handles signals itself, so as to stop at a safe point.
    pub(super) fn takes_signals(&self) -> bool {
        self.command.is_none()
    }

    pub(super) async fn run(self) -> Result<()> {
        let root = match (self.command, &self.root) {
            (Some(Command::Add(add)), _) => return add.run().await,
            (None, Some(root)) => Root::open(root)?,
            (None, None) => return Err(Error::Mistake("give the folder to pack".into())),
        };
        let Target::Data(data) = self.target.resolve()? else {
            return Err(Error::Mistake(
                "agg writes to the store itself, so give it the node's store as --data, or run `serve --agg ROOT`"
                    .into(),
            ));
        };
        let stop = serve::stop_on_signal()?;
        let store = Store::open_or_create(&data, self.target.settings()).await?;
        let options = PackOptions { rebuild: self.rebuild, retry_failed: self.retry_failed, ..self.packing.options() };
        let mut packer = Packer::new(root, store.clone(), options);
        let host = TerminalReporter::new(self.once);
        if !self.once {
            note(format_args!("watching {}", self.root.map(|root| root.to_string()).unwrap_or_default()));
            tokio::select! {
                () = packer.run(&host, self.packing.sleeps(), &stop) => {}
                () = store.upkeep().run_in_background() => {}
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

/// Ends `--once`: runs the upkeep that is due, and fails if a dataset could not be packed.
async fn conclude(round: &Round, store: &Store) -> Result<()> {
    if round.reports.iter().any(|(_, report)| report.committed.is_some())
        && let Err(error) = store.upkeep().run_due().await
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
            let candles = count(added.candles, "candle");
            let slices = count(added.slices, "slice");
            say(format_args!("{dataset}: added {candles} in {slices}, left out {} already held", added.held))?;
        }
        Ok(())
    }
}
