//! Runs the cases in `tests/plans/*.txt` in each configuration of the [`Matrix`].
//!
//! A file is a list of sections, each headed by a line that starts with `==`. A line that starts with `#` is a comment.
//!
//! | Heading | Body |
//! |---|---|
//! | `== load` | CSV or JSON Lines, committed by its column `commit` |
//! | `== index NAME TYPE COMPONENTS` | nothing |
//! | `== ` and the rule that a case shows | a plan, or a list of operators as [`plan`] takes them; then the outcome |
//!
//! The outcome is either `-- rows` followed by a table with a header, or `-- refused` followed by phrases that the
//! error message must contain, one per line. A table may be followed by `-- warning` and the phrases that the warnings
//! must contain. Cells are JSON, except that a one-word string has no quotes.

use std::path::Path;

use backsight_client::ClientError;
use backsight_proto::{CreateIndexRequest, LoadStart};
use itertools::Itertools;

use crate::harness::{Calls, Matrix, QueryResult, plan, request};

#[tokio::test(flavor = "multi_thread")]
async fn every_case_holds_however_it_is_run() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/plans");
    let mut failures = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).sorted() {
        let matrix = Matrix::start().await;
        let text = std::fs::read_to_string(&path).unwrap();
        let text = format!("\n{}", text.lines().filter(|line| !line.starts_with('#') && !line.is_empty()).join("\n"));
        for (turn, section) in text.split("\n== ").enumerate().skip(1) {
            let (heading, body) = section.split_once('\n').unwrap_or((section, ""));
            if let Err(failure) = run(&matrix, turn, heading, body).await {
                failures.push(format!("{}: {heading}\n{failure}", path.file_name().unwrap().display()));
            }
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n\n"));
}

async fn run(matrix: &Matrix, turn: usize, heading: &str, body: &str) -> Result<(), String> {
    match heading.splitn(4, ' ').collect_vec()[..] {
        ["load"] => {
            for writer in matrix.writers(turn) {
                let start = LoadStart { commit_by: Some("commit".into()), ..LoadStart::default() };
                writer.load_text(start, body).await.unwrap();
            }
        }
        ["index", name, of_type, on] => {
            let index = CreateIndexRequest { name: name.into(), r#type: of_type.into(), on: on.into(), unique: false };
            for writer in matrix.writers(turn) {
                writer.create_index(index.clone()).await.unwrap();
            }
        }
        _ => {
            let (written, outcome) = body.split_once("\n-- ").ok_or("it has no outcome")?;
            let request = match written.starts_with('[') {
                true => request(plan(serde_json::from_str(written).map_err(|error| error.to_string())?)),
                false => request(written),
            };
            for (way, found) in matrix.ask(&request, turn).await {
                judge(found, outcome).map_err(|found| format!("with {way}, it gives\n{found}"))?;
            }
        }
    }
    Ok(())
}

/// Compares an outcome with a case's expectation. On a mismatch, the error is the actual outcome.
fn judge(found: Result<QueryResult, ClientError>, expected: &str) -> Result<(), String> {
    let mentions = |message: &str, phrases: &str| phrases.lines().all(|phrase| message.contains(phrase));
    match (found, expected.split_once('\n').expect("an outcome has a body")) {
        (Err(error), ("refused", phrases)) if error.is_input() && mentions(&error.to_string(), phrases) => Ok(()),
        (Err(error), _) => Err(format!("{:?}: {error}", error.code())),
        (Ok(rows), (kind, expected)) => {
            let (expected, warning) = expected.split_once("\n-- warning\n").unwrap_or((expected, ""));
            let expected = expected.lines().map(|line| line.split_whitespace().join(" ")).join("\n");
            let table = rows.table();
            let warnings = rows.warnings.join("\n");
            let warns_rightly = mentions(&warnings, warning) && warnings.is_empty() == warning.is_empty();
            if kind == "rows" && table == expected && warns_rightly {
                Ok(())
            } else {
                Err(format!("{table}\n{warnings}"))
            }
        }
    }
}
