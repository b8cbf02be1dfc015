//! `backsight demo`: runs this very program on generated data, printing each command as a person would type it.

mod candles;
mod history;
mod ledger;
mod orders;

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Stdio;

use clap::Args;
use itertools::Itertools;
use sha2::{Digest, Sha256};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::say;
use crate::{Error, Result};

/// The query string with which the lineage page shows the corrected trade.
const CORRECTION: &str = "?id=position:BIRCH&snapshot=2";

#[derive(Args)]
pub(super) struct Demo {
    /// Work in this new folder, and leave the files and the store there
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

impl Demo {
    pub(super) async fn run(self) -> Result<()> {
        run_tour(&Tour::new(self.keep.clone())?).await?;
        let Some(folder) = self.keep else {
            return heading(
                "That is the tour. Its nodes and files are now removed; `backsight load --help` starts you on your own.",
            );
        };
        let store = folder.join("backsight-data");
        heading(&format!(
            "That is the tour. To explore its store, run `backsight serve --data {}` and open http://127.0.0.1:7878/{CORRECTION}",
            store.display()
        ))
    }
}

async fn run_tour(tour: &Tour) -> Result<()> {
    heading("Load Monday's trades with their lineage, then Tuesday's correction. Each load is a commit.")?;
    tour.show(&["load", "monday.jsonl", "-m", "Monday's close"]).await?;
    tour.show(&["load", "tuesday.jsonl", "--cascade", "-m", "Rebook a trade"]).await?;
    tour.show(&["log"]).await?;

    heading("Start three nodes on that store.")?;
    let (addresses, _nodes) = tour.start_nodes().await?;
    let [first, second, third] = addresses.each_ref().map(String::as_str);
    tour.show(&["status", "--server", first]).await?;

    heading("What is behind the report worth? Ask as of Monday, then as of now. Any node answers.")?;
    say(format_args!("$ cat exposure.json\n{}", history::EXPOSURE.trim_end()))?;
    tour.show(&["plan", "exposure.json", "--snapshot", "1", "--server", first]).await?;
    tour.show(&["plan", "exposure.json", "--server", second]).await?;

    heading("BIRCH has moved. What changed, and where did it come from?")?;
    tour.show(&["diff", "1", "2", "--server", third]).await?;
    tour.show(&["trace", "trade:217b", "--both", "--depth", "1", "--server", third]).await?;

    heading("Each node worked on its own shards, and sent back only partial sums.")?;
    tour.show(&["plan", "exposure.json", "--analyze", "--server", first]).await?;

    heading("Draw the correction. Each node also serves this as a page, which `demo --keep DIR` lets you explore.")?;
    tour.show(&["trace", "position:BIRCH", "--up", "--since", "1", "--output", "birch.svg", "--server", first]).await?;

    heading("An index reads a range in order. A cursor keeps its snapshot, and any node can go on from it.")?;
    tour.show(&[
        "index",
        "create",
        "by_price",
        "--type",
        "trade",
        "--on",
        "sym:text,price:decimal desc",
        "--server",
        first,
    ])
    .await?;
    say(format_args!("$ cat dearest.json\n{}", history::DEAREST.trim_end()))?;
    let page = ["plan", "dearest.json", "--page-size", "3"];
    let notes = tour.capture(&[&page[..], &["--format", "table", "--server", first]].concat(), true).await?.stderr;
    let notes = String::from_utf8_lossy(&notes);
    let cursor = notes
        .lines()
        .find_map(|line| line.strip_prefix("cursor: "))
        .ok_or_else(|| Error::Fault("the page has no cursor".into()))?;
    tour.show(&[&page[..], &["--cursor", cursor, "--server", second]].concat()).await?;

    heading("SQL reads the same records, and one query can join two moments. A receipt proves its answer later.")?;
    tour.show(&["sql", history::GONE, "--receipt", "gone.json", "--server", second]).await?;

    heading("Pack two days of minute candles into Parquet parts, and weigh their prices exactly.")?;
    tour.show(&["agg", "add", "market", candles::DUMP]).await?;
    tour.show(&["agg", "market", "--once", "--batch-slices", "2"]).await?;
    tour.show(&["sql", candles::VWAP, "--server", third]).await?;
    tour.show(&["trace", "table:klines", "--up", "--server", first]).await?;

    heading("Index order data for a simulation. The nodes build the batches, and the outputs lead back to the files.")?;
    let index = ["oppset", "index", "--oppsets", "pings.csv", "--orders", "orders.csv", "--batches", "3"];
    tour.show(&[&index[..], &["--name", "sim", "--out", "indexes", "--server", first]].concat()).await?;
    tour.show(&["sql", orders::BATCHES, "--server", second]).await?;
    tour.show(&["trace", "table:sim_global_oppset_index", "--up", "--server", third]).await?;

    heading("Net an intercompany ledger, straight from its export. The folder also gets a workbook and a page.")?;
    say(format_args!("$ cat net.json\n{}", ledger::PLAN.trim_end()))?;
    tour.show(&["net", "ledger.csv", "--plan", "net.json", "--name", "january", "--out", "netted", "--server", second])
        .await?;
    tour.show(&["sql", ledger::REASONS, "--server", third]).await?;

    heading("The store has moved on, and the receipt still holds.")?;
    tour.show(&["replay", "gone.json", "--server", first]).await?;

    heading("One node with every acceleration off, and three with all on, give the same bytes.")?;
    let everything = ["plan", "everything.json", "--format", "parquet"];
    let mut digests = Vec::new();
    for place in [["--without", "simd,filters,cache,rewrites"], ["--server", third]] {
        let bytes = tour.capture(&[&everything[..], &place].concat(), false).await?.stdout;
        digests.push(hex::encode(Sha256::digest(bytes)));
        say(format_args!("{}  -", digests[digests.len() - 1]))?;
    }
    if !digests.iter().all_equal() {
        return Err(Error::Fault("the bytes differ, which is a bug".into()));
    }
    Ok(())
}

fn heading(text: &str) -> Result<()> {
    say(format_args!("\n# {text}\n"))
}

struct Tour {
    folder: PathBuf,
    _temporary: Option<TempDir>,
}

fn failed(error: std::io::Error) -> Error {
    Error::fault("run the demo", error)
}

impl Tour {
    fn new(keep: Option<PathBuf>) -> Result<Self> {
        let (folder, temporary) = match keep {
            Some(folder) => {
                std::fs::create_dir(&folder).map_err(|error| Error::mistake(folder.display(), error))?;
                (folder, None)
            }
            None => {
                let temporary = tempfile::Builder::new().prefix("backsight-demo-").tempdir().map_err(failed)?;
                (temporary.path().to_owned(), Some(temporary))
            }
        };
        let plans = [
            ("exposure.json", history::EXPOSURE),
            ("dearest.json", history::DEAREST),
            ("everything.json", history::EVERYTHING),
        ];
        let data = history::files()
            .into_iter()
            .chain([(candles::DUMP, candles::dump())])
            .chain(orders::files())
            .chain(ledger::files());
        for (name, text) in data.chain(plans.map(|(name, plan)| (name, plan.to_owned()))) {
            std::fs::write(folder.join(name), text).map_err(failed)?;
        }
        Ok(Self { folder, _temporary: temporary })
    }

    /// Prints a command line with `rest` appended, and returns the command without running it. `rest` is only for
    /// display.
    fn command(&self, arguments: &[&str], rest: &str) -> Result<Command> {
        let quoted = |argument: &&str| {
            if argument.contains([' ', '\'']) { format!("\"{argument}\"") } else { (*argument).to_owned() }
        };
        say(format_args!("$ backsight {}{rest}", arguments.iter().map(quoted).join(" ")))?;
        let mut command = Command::new(std::env::current_exe().map_err(failed)?);
        // Remove the user's `BACKSIGHT_*` variables, which could point the demo at the user's real store.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"BACKSIGHT_")) {
            command.env_remove(name);
        }
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("BACKSIGHT_LOG", "error")
            .stdin(Stdio::null())
            .kill_on_drop(true);
        Ok(command)
    }

    async fn show(&self, arguments: &[&str]) -> Result<()> {
        let status = self.command(arguments, "")?.status().await.map_err(failed)?;
        if status.success() { Ok(()) } else { Err(Error::fault("run the demo", status)) }
    }

    /// Runs a command and returns its output. If `is_text`, the output is printed too. Otherwise the caller will hash
    /// the output, so the printed command line ends with `| sha256sum`.
    async fn capture(&self, arguments: &[&str], is_text: bool) -> Result<std::process::Output> {
        let output =
            self.command(arguments, if is_text { "" } else { " | sha256sum" })?.output().await.map_err(failed)?;
        let notes = String::from_utf8_lossy(&output.stderr);
        if !output.status.success() {
            return Err(Error::fault("run the demo", notes));
        }
        if is_text {
            say(format_args!("{}{}", String::from_utf8_lossy(&output.stdout), notes.trim_end()))?;
        }
        Ok(output)
    }

    /// Starts three nodes, and returns their addresses and processes. Dropping a process kills the node.
    async fn start_nodes(&self) -> Result<([String; 3], Vec<Child>)> {
        let free: Vec<_> = (0..3).map(|_| TcpListener::bind("127.0.0.1:0")).try_collect().map_err(failed)?;
        let addresses: Vec<_> = free
            .into_iter()
            .map(|port| port.local_addr().map(|address| address.to_string()))
            .try_collect()
            .map_err(failed)?;
        let mut nodes = Vec::new();
        for address in &addresses {
            let mut command = self.command(&["serve", "--listen", address, "--peers", &addresses.join(",")], " &")?;
            let mut node = command.stdout(Stdio::piped()).spawn().map_err(failed)?;
            let mut greeting = String::new();
            if let Some(output) = node.stdout.take() {
                BufReader::new(output).read_line(&mut greeting).await.map_err(failed)?;
            }
            if greeting.is_empty() {
                return Err(Error::fault("run the demo", format_args!("the node on {address} did not start")));
            }
            nodes.push(node);
        }
        Ok(([0, 1, 2].map(|node| addresses[node].clone()), nodes))
    }
}
