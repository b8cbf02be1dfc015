//! `backsight sql`: a statement, a script, or a shell.

mod shell;

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use arrow::array::AsArray;
use backsight_client::Client;
use backsight_output::escape_controls;
use backsight_planner::{first_word, split_statements};
use backsight_proto::query_request::Query;
use clap::Args;

use super::query_flags::{QueryFlags, footer};
use super::{document, say};
use crate::{Error, Result};

const SCRIPT_BYTES: usize = 256 << 20;

#[derive(Args)]
#[command(after_help = "In a script, --output, --receipt, --page-size and --cursor are for the last statement.")]
pub(super) struct Sql {
    /// Statements, separated by semicolons [default: standard input, or a shell on a terminal]
    text: Option<String>,
    /// Read the statements from this file
    #[arg(short, long, value_name = "FILE", conflicts_with = "text")]
    file: Option<PathBuf>,
    /// Give up the order of rows, and allow random() and its kin, for speed
    #[arg(long, conflicts_with = "receipt")]
    unordered: bool,
    #[command(flatten)]
    flags: QueryFlags,
}

fn is_write(statement: &str) -> bool {
    ["CREATE", "INSERT", "DROP"].contains(&first_word(statement).as_str())
}

impl Sql {
    pub(super) fn is_shell(&self) -> bool {
        self.text.is_none() && self.file.is_none() && io::stdin().is_terminal()
    }

    pub(super) async fn run(self) -> Result<()> {
        if self.is_shell() {
            return shell::run(self).await;
        }
        let path = self.file.clone().unwrap_or_else(|| "-".into());
        let script = match &self.text {
            Some(text) => text.clone(),
            None => {
                document::read_text(&path, SCRIPT_BYTES).map_err(|problem| Error::mistake(path.display(), problem))?
            }
        };
        let (mut statements, rest) = split_statements(&script);
        statements.extend(Some(rest.trim()).filter(|rest| !rest.is_empty()));
        let connection = match statements.first().map(|first| first_word(first)).as_deref() {
            None => return Err(Error::Mistake("there is no SQL statement".into())),
            Some("CREATE") => self.flags.target.open_or_create().await?,
            Some(_) => self.flags.target.open().await?,
        };
        let earlier = self.flags.for_any_result();
        for (at, statement) in statements.iter().enumerate() {
            let flags = if at + 1 < statements.len() { &earlier } else { &self.flags };
            let before = &script[..statement.as_ptr().addr() - script.as_ptr().addr()];
            let ran = self.statement(&connection.client, statement, flags).await;
            ran.map_err(|error| locate_in_script(error, before, self.file.as_ref(), statements.len() > 1))?;
        }
        if statements.iter().any(|statement| is_write(statement)) {
            connection.settle().await;
        }
        Ok(())
    }

    async fn statement(&self, client: &Client, text: &str, flags: &QueryFlags) -> Result<()> {
        let is_explain = first_word(text) == "EXPLAIN";
        let text = match (flags.analyze, flags.explain) {
            _ if is_explain && flags.receipt.is_some() => {
                return Err(Error::Mistake("EXPLAIN depends on the cluster, so it has no receipt".into()));
            }
            (true, _) if !is_explain => format!("EXPLAIN ANALYZE {text}"),
            (_, true) if !is_explain => format!("EXPLAIN {text}"),
            _ => text.to_owned(),
        };
        let unordered = self.unordered;
        let read_only = flags.receipt.is_some();
        let has_rows = !is_write(&text);
        let request = flags.request(Query::Sql(backsight_proto::Sql { text, unordered, read_only, ..<_>::default() }));
        if !(is_explain || flags.explain || flags.analyze) || flags.output.wants_rows() {
            let answer = flags.write(client, request).await?;
            if has_rows {
                footer(&answer);
            }
            return Ok(());
        }
        // Print the plans as plain text, since a table would escape their line ends.
        let mut answer = client.query(request).await?;
        for batch in answer.collect().await? {
            let plans = batch.columns().last().and_then(|plans| plans.as_string_opt::<i32>());
            for plan in plans.into_iter().flatten().flatten() {
                plan.lines().chain([""]).try_for_each(|line| say(escape_controls(line)))?;
            }
        }
        footer(&answer);
        Ok(())
    }
}

/// Rewrites a statement's error so that its position counts from the start of the script. `before` is the text of the
/// script before the statement.
fn locate_in_script(error: Error, before: &str, file: Option<&PathBuf>, is_one_of_many: bool) -> Error {
    if !error.is_mistake() {
        return error;
    }
    let lines = before.matches('\n').count();
    let indent = before.rsplit('\n').next().unwrap_or_default().chars().count();
    let message = error.to_string();
    let message = match split_position(&message) {
        Some((line, column, problem)) => {
            let column = if line == 1 { indent + column } else { column };
            format!("line {}, column {column}: {problem}", lines + line)
        }
        None if is_one_of_many => format!("the statement at line {}: {message}", lines + 1),
        None => message,
    };
    file.map_or_else(|| Error::Mistake(message.clone()), |file| Error::mistake(file.display(), &message))
}

/// Splits the planner's `line L, column C: PROBLEM` into its three parts.
///
/// The position crosses gRPC only as text, so it has to be parsed. The test of `bad.sql` in
/// `tests/suite/command/tables.rs` fails if the planner's wording changes.
fn split_position(message: &str) -> Option<(usize, usize, &str)> {
    let (position, problem) = message.strip_prefix("line ")?.split_once(": ")?;
    let (line, column) = position.split_once(", column ")?;
    Some((line.parse().ok()?, column.parse().ok()?, problem))
}
