//! The `backsight` command.
//!
//! Each subcommand is a struct of flags with a `run` method. Most open a client through `target::TargetFlags`, and then
//! make ordinary calls. Results go to standard output through `say`. Notes, warnings and errors go to standard error
//! through `note`.

mod admin;
mod agg;
mod backup;
mod demo;
mod document;
mod events;
mod explain;
mod import;
mod jobs;
mod load;
mod picture;
mod query;
mod query_flags;
mod reading;
mod receipt;
mod security;
mod serve;
mod sql;
mod target;

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use backsight_output::escape_controls;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tokio::runtime::Runtime;
use tracing::{Instrument, Span};

use crate::telemetry::{LogFormat, Telemetry};
use crate::{Error, Result, values};

/// The conventional exit status of a command that was interrupted by Ctrl-C.
const INTERRUPTED: u8 = 130;

/// A query server for data whose history matters.
#[derive(Parser)]
#[command(name = "backsight", version, max_term_width = 110, after_help = "New here? Run `backsight demo`.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a store
    Init(admin::Init),
    /// Run a node
    Serve(serve::Serve),
    /// Commit artifacts and edges from files, and print the last logseq
    Load(load::Load),
    /// Make a table of the rows of files, or add them to one, and print the logseq
    Import(import::Import),
    /// Pack raw market data into Parquet parts, for the klines table
    Agg(agg::Agg),
    /// Index oppsets and their orders for simulation kernels, and reassemble the results
    #[command(subcommand)]
    Oppset(jobs::Oppset),
    /// Net a ledger: what matches, why, and what is still open
    Net(jobs::Net),
    /// List, show, fetch and cancel jobs
    #[command(subcommand)]
    Jobs(jobs::Jobs),
    /// Run SQL, or open a shell
    Sql(sql::Sql),
    /// Run an execution plan
    Plan(query::RunPlan),
    /// Follow the edges from a node
    Trace(query::Trace),
    /// Show what changed between two snapshots
    Diff(query::Diff),
    /// Write an artifact's content
    Get(query::Get),
    /// Run the query of a receipt again, and check that the result is the same
    Replay(receipt::Replay),
    /// List the commits
    Log(admin::Log),
    /// Show the nodes, shards and caches
    Status(admin::Status),
    /// Create, list and drop ordered indexes
    #[command(subcommand)]
    Index(admin::Index),
    /// Merge segments, and remove files that nothing needs
    Compact(admin::Compact),
    /// Give up the contents that only old snapshots need
    Expire(admin::Expire),
    /// Read every live object and check it
    Verify(admin::Verify),
    /// Copy a store, even one in use, check the copy, and print its newest logseq
    Backup(backup::Backup),
    /// Turn on features of the stored format. Releases that lack one refuse the store from then on, for good
    Upgrade(admin::Upgrade),
    /// Take a tour on generated data
    Demo(demo::Demo),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// Whether the command handles Ctrl-C itself. If not, Ctrl-C cancels the command by dropping its future.
    fn takes_signals(&self) -> bool {
        match self {
            Self::Serve(_) => true,
            Self::Agg(agg) => agg.takes_signals(),
            Self::Sql(sql) => sql.is_shell(),
            _ => false,
        }
    }

    fn runtime(&self) -> Result<Runtime> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        if matches!(self, Self::Agg(_)) {
            builder.max_blocking_threads(agg::blocking_threads());
        }
        builder.enable_all().build().map_err(|error| Error::fault("start threads", error))
    }

    fn start_telemetry(&self) -> Result<Telemetry> {
        match self {
            Self::Serve(serve) => Telemetry::start(Some(serve.name()), serve.log_format),
            _ => Telemetry::start(None, LogFormat::Text),
        }
    }

    async fn run(self) -> Result<()> {
        match self {
            Self::Init(command) => command.run().await,
            Self::Serve(command) => command.run().await,
            Self::Load(command) => command.run().await,
            Self::Import(command) => command.run().await,
            Self::Sql(command) => command.run().await,
            Self::Replay(command) => command.run().await,
            Self::Agg(command) => command.run().await,
            Self::Oppset(command) => command.run().await,
            Self::Net(command) => command.run().await,
            Self::Jobs(command) => command.run().await,
            Self::Plan(command) => command.run().await,
            Self::Trace(command) => command.run().await,
            Self::Diff(command) => command.run().await,
            Self::Get(command) => command.run().await,
            Self::Log(command) => command.run().await,
            Self::Status(command) => command.run().await,
            Self::Index(command) => command.run().await,
            Self::Compact(command) => command.run().await,
            Self::Expire(command) => command.run().await,
            Self::Verify(command) => command.run().await,
            Self::Backup(command) => command.run().await,
            Self::Upgrade(command) => command.run().await,
            Self::Demo(command) => command.run().await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Arguments::command(), "backsight", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

/// Parses the process's arguments, and runs the command that they name.
pub fn main() -> ExitCode {
    let matches = without_empty_variables(without_server_flags(Arguments::command())).get_matches();
    let command = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    ExitCode::from(execute(command, matches.subcommand_name()).unwrap_or_else(|error| {
        if error.exit_status() != 0 {
            note(format_args!("error: {error}"));
        }
        error.exit_status()
    }))
}

/// Starts the runtime and telemetry, runs the command called `name`, and returns the exit status.
fn execute(command: Command, name: Option<&str>) -> Result<u8> {
    let takes_signals = command.takes_signals();
    let runtime = command.runtime()?;
    let telemetry = {
        let _context = runtime.enter();
        command.start_telemetry()?
    };
    // Create no span for a command that handles signals. It may run for days, which is too long for one trace.
    let name = name.filter(|_| !takes_signals);
    let span =
        name.map_or_else(Span::none, |name| tracing::info_span!("command", otel.name = format!("backsight {name}")));
    let outcome = runtime.block_on(async {
        tokio::select! {
            biased;
            () = interrupted(), if !takes_signals => Ok(INTERRUPTED),
            outcome = Box::pin(command.run()).instrument(span) => outcome.map(|()| 0),
        }
    });
    runtime.block_on(target::wait_for_clean_up());
    drop(telemetry);
    runtime.shutdown_background();
    outcome
}

/// Hides `--server` and its flags from the help of commands that open the store directly. The flags still parse, so a
/// user who gives one gets an explanation.
fn without_server_flags(command: clap::Command) -> clap::Command {
    let is_for_server =
        |flag: &clap::Arg| flag.get_id() == "server" || flag.get_help_heading() == Some(security::CALLING);
    let hide =
        |command: clap::Command| command.mut_args(|flag| if is_for_server(&flag) { flag.hide(true) } else { flag });
    command.mut_subcommands(|command| {
        if ["init", "agg", "backup"].contains(&command.get_name()) { hide(command) } else { command }
    })
}

/// Makes clap ignore environment variables that are empty. Compose files and systemd units pass an unset setting as an
/// empty variable.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|flag| if flag.get_env().is_some_and(is_empty) { flag.env(None) } else { flag })
        .mut_subcommands(without_empty_variables)
}

/// Completes at Ctrl-C, so that the caller can drop the command, which removes any half-written file. A command that is
/// stuck in a blocking read or write cannot be dropped, so the process exits a moment later in any case.
async fn interrupted() {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        if tokio::signal::ctrl_c().await.is_ok() && sender.send(()).is_ok() {
            tokio::time::sleep(Duration::from_millis(300)).await;
            std::process::exit(INTERRUPTED.into());
        }
    });
    if receiver.await.is_err() {
        std::future::pending().await
    }
}

/// Writes to standard error, with any control characters in users' text escaped.
fn note(text: impl Display) {
    for line in text.to_string().split('\n') {
        // If standard error cannot be written, there is nowhere to report the failure.
        let _ = writeln!(io::stderr(), "{}", escape_controls(line));
    }
}

/// A number and a noun, in the plural if need be.
fn count(number: impl ToString, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// Writes a line to standard output.
fn say(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

#[test]
fn the_arguments_are_consistent() {
    Arguments::command().debug_assert();
}
