//! The interactive shell.

use std::path::PathBuf;
use std::time::Instant;

use backsight_client::Client;
use backsight_planner::split_statements;
use rustyline::DefaultEditor;
use rustyline::config::Configurer;
use rustyline::error::ReadlineError;

use super::{Sql, is_write};
use crate::cli::note;
use crate::{Error, Result, values};

const HISTORY_ENTRIES: usize = 10_000;

const HELP: &str = r"End a statement with a semicolon. Ctrl-C stops one.
  \d               list the tables
  \d TABLE         list a table's columns
  \snapshot N      read every statement at a logseq or a time
  \snapshot        go back to the newest
  \q               leave";

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").filter(|folder| !folder.is_empty()).map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("backsight");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("history"))
}

pub(super) async fn run(mut sql: Sql) -> Result<()> {
    if sql.flags.is_for_one_result() {
        return Err(Error::Mistake("--output, --receipt, --page-size and --cursor need a statement".into()));
    }
    let connection = sql.flags.target.open().await?;
    let failed = |error| Error::fault("read from the terminal", error);
    let mut editor = DefaultEditor::new().map_err(failed)?;
    let history = history_file();
    editor.set_max_history_size(HISTORY_ENTRIES).map_err(failed)?;
    // A failure is ignored: the history file does not exist on first use, and the shell works without it.
    drop(history.as_ref().map(|file| editor.load_history(file)));
    note(format_args!(r"Backsight {}. \? is help.", env!("CARGO_PKG_VERSION")));

    let mut typed = String::new();
    loop {
        match editor.readline(if typed.is_empty() { "backsight> " } else { "       ... " }) {
            Ok(line) => typed += &(line + "\n"),
            Err(ReadlineError::Interrupted) => typed.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(failed(error)),
        }
        let is_command = typed.trim_start().starts_with('\\') || ["exit", "quit", "help"].contains(&typed.trim());
        if !is_command && !split_statements(&typed).1.trim().is_empty() {
            continue;
        }
        let mut entry = std::mem::take(&mut typed).trim().to_owned();
        if editor.add_history_entry(&entry).map_err(failed)? {
            drop(history.as_ref().map(|file| editor.append_history(file)));
        }
        if is_command {
            let Some(script) = command(&entry, &mut sql) else { return Ok(()) };
            entry = script;
        }
        for statement in split_statements(&entry).0 {
            if let Err(error) = interruptible(&sql, &connection.client, statement).await {
                note(format_args!("error: {error}"));
                break;
            }
            if is_write(statement) {
                connection.settle().await;
            }
        }
    }
}

/// Runs a shell command such as `\d`. Returns the SQL to run for the command, which may be empty, or `None` to exit the
/// shell.
fn command(entry: &str, sql: &mut Sql) -> Option<String> {
    let entry = entry.trim_end_matches(';');
    match entry.split_once(char::is_whitespace).map_or((entry, ""), |(name, rest)| (name, rest.trim())) {
        (r"\q" | "exit" | "quit", _) => return None,
        (r"\d", "") => return Some("SHOW TABLES;".to_owned()),
        (r"\d", table) => return Some(format!("DESCRIBE {table};")),
        (r"\snapshot", "") => sql.flags.snapshot = None,
        (r"\snapshot", at) => match values::snapshot(at) {
            Ok(snapshot) => sql.flags.snapshot = Some(snapshot),
            Err(advice) => note(format_args!("error: {advice}")),
        },
        _ => note(HELP),
    }
    Some(String::new())
}

async fn interruptible(sql: &Sql, client: &Client, statement: &str) -> Result<()> {
    let started = Instant::now();
    tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => return Err(Error::Fault("interrupted".into())),
        ran = sql.statement(client, statement, &sql.flags) => ran?,
    }
    note(format_args!("time: {:.1?}", started.elapsed()));
    Ok(())
}
