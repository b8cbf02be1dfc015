//! Receipts, and `backsight replay`.
//!
//! A *receipt* records a query, its snapshot and a digest of its result. `replay` runs the query again and compares the
//! digests. `docs/formats.md` lists the fields.

use std::path::PathBuf;

use backsight_client::Answer;
use backsight_output::Digest;
use backsight_proto::json::plan_to_json;
use backsight_proto::limits::PLAN_BYTES;
use backsight_proto::query_request::Query;
use backsight_proto::{Diff, QueryRequest, SnapshotRef, Sql, snapshot_ref};
use chrono::{DateTime, SecondsFormat};
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::query_flags::OutputFlags;
use super::target::TargetFlags;
use super::{count, document, note};
use crate::{Error, Result, values};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Receipt {
    receipt_version: u32,
    /// The release that computed the result.
    #[serde(default = "first_release")]
    release: String,
    store_id: String,
    snapshot: u64,
    query: RecordedQuery,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    page_size: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
    rows: u64,
    digest: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RecordedQuery {
    Sql(String),
    /// Kept as raw JSON, so that the plan's numbers stay exact.
    Plan(Box<RawValue>),
    /// The earlier snapshot of a diff, in the syntax of `--snapshot`.
    ChangesSince(String),
}

/// The release to assume if an answer or a receipt names none. Only 0.1.0 left its release out.
fn first_release() -> String {
    "0.1.0".to_owned()
}

fn release_of(answer: &Answer) -> String {
    answer.release().map_or_else(first_release, str::to_owned)
}

fn cannot_write(cause: impl std::fmt::Display) -> Error {
    Error::fault("write the receipt", cause)
}

impl Receipt {
    pub(super) fn new(request: QueryRequest, answer: &Answer, digest: Digest) -> Result<Self> {
        let plan = |json: String| RawValue::from_string(json.trim_end().replace('\n', "\n    ")).map_err(cannot_write);
        let query = match request.query {
            Some(Query::Sql(sql)) => RecordedQuery::Sql(sql.text),
            Some(Query::Plan(given)) => RecordedQuery::Plan(plan(plan_to_json(&given))?),
            Some(Query::PlanJson(json)) => RecordedQuery::Plan(plan(json)?),
            Some(Query::Diff(diff)) => RecordedQuery::ChangesSince(match diff.older.and_then(|older| older.value) {
                Some(snapshot_ref::Value::Logseq(logseq)) => logseq.to_string(),
                Some(snapshot_ref::Value::TimeMicros(micros)) => DateTime::from_timestamp_micros(micros)
                    .ok_or_else(|| cannot_write("its time is out of range"))?
                    .to_rfc3339_opts(SecondsFormat::Micros, true),
                None => answer.snapshot().to_string(),
            }),
            None => return Err(cannot_write("there is no query")),
        };
        Ok(Self {
            receipt_version: VERSION,
            release: release_of(answer),
            store_id: answer.store_id().to_owned(),
            snapshot: answer.snapshot(),
            query,
            page_size: request.page_size,
            cursor: request.cursor,
            rows: digest.rows(),
            digest: digest.finish(),
        })
    }

    pub(super) fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self).map_err(cannot_write)? + "\n")
    }

    fn parse(json: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            receipt_version: u32,
        }

        let unreadable = |error| format!("it is no receipt: {error}");
        match serde_json::from_str::<Versioned>(json).map_err(unreadable)?.receipt_version {
            VERSION => serde_json::from_str(json).map_err(unreadable),
            other => Err(format!("it has version {other}, and this Backsight reads only {VERSION}")),
        }
    }

    fn request(&self) -> Result<QueryRequest, String> {
        let query = match &self.query {
            RecordedQuery::Sql(text) => Query::Sql(Sql { text: text.clone(), read_only: true, ..Sql::default() }),
            RecordedQuery::Plan(json) => Query::PlanJson(json.get().to_owned()),
            RecordedQuery::ChangesSince(older) => {
                let older = values::snapshot(older).map_err(|advice| format!("changes_since: {advice}"))?;
                Query::Diff(Diff { older: Some(older), newer: None })
            }
        };
        let snapshot = Some(SnapshotRef::logseq(self.snapshot));
        let cursor = self.cursor.clone();
        Ok(QueryRequest { query: Some(query), snapshot, page_size: self.page_size, cursor, without: None })
    }
}

#[derive(Args)]
#[command(after_help = "With --format or --output, the rows are written too. A file appears only if they are proved.")]
pub(super) struct Replay {
    /// What a query's --receipt wrote; - is standard input
    receipt: PathBuf,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl Replay {
    pub(super) async fn run(self) -> Result<()> {
        let mistake = |problem: String| Error::mistake(self.receipt.display(), problem);
        // A receipt holds its plan as indented JSON, so the receipt may be much larger than the size limit for a plan.
        let json = document::read_text(&self.receipt, 4 * PLAN_BYTES).map_err(mistake)?;
        let receipt = Receipt::parse(&json).map_err(mistake)?;
        let request = receipt.request().map_err(mistake)?;
        let connection = self.target.open().await?;
        let store_id = connection.client.status().await?.store_id;
        if store_id != receipt.store_id {
            return Err(mistake(format!("it is from store {}, and this is store {store_id}", receipt.store_id)));
        }

        let mut answer = connection.client.query(request).await?;
        let release = release_of(&answer);
        let mut digest = Digest::new(answer.schema());
        let mut output = self.output.wants_rows().then(|| self.output.open(answer.schema())).transpose()?;
        while let Some(batch) = answer.next_batch().await? {
            digest.update(&batch)?;
            output.iter_mut().try_for_each(|output| output.write(&batch))?;
        }
        let (rows, digest) = (digest.rows(), digest.finish());
        if rows != receipt.rows || !digest.eq_ignore_ascii_case(&receipt.digest) {
            let mut problem = format!(
                "the result is not the receipt's\n  receipt: {} rows, digest {}\n  now:     {rows} rows, digest {digest}",
                receipt.rows, receipt.digest
            );
            if release != receipt.release {
                problem += &format!(
                    "\nThe receipt is from release {}, and this is {release}. A release that corrects a wrong result \
                     cannot prove the wrong one; CHANGELOG.md lists the corrections.",
                    receipt.release
                );
            }
            return Err(Error::Fault(problem));
        }
        output.map_or(Ok(()), backsight_output::Output::finish)?;
        note(format_args!("proved: {} at snapshot {}, digest {digest}", count(rows, "row"), receipt.snapshot));
        Ok(())
    }
}
