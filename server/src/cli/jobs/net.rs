//! `backsight net`: runs a netting job on a ledger, and prints a summary of what matched.

use std::path::PathBuf;

use arrow::datatypes::{Decimal128Type, DecimalType};
use backsight_netting::{MAX_PLAN_BYTES, Plan, Summary, Tally};
use clap::Args;
use futures::TryStreamExt;
use serde_json::json;

use super::submit::JobFlags;
use crate::cli::{count, document, note};
use crate::{Error, Result};

#[derive(Args)]
pub(in crate::cli) struct Net {
    /// The ledger: CSV, TSV, JSON, Parquet, Arrow or xlsx, also gzipped or zipped; - is standard input; or table:NAME
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Which columns to read, and how to match their rows
    #[arg(long, value_name = "PLAN.json")]
    plan: PathBuf,
    /// Leave out report.xlsx and report.html
    #[arg(long)]
    no_reports: bool,
    #[command(flatten)]
    job: JobFlags,
}

impl Net {
    pub(in crate::cli) async fn run(self) -> Result<()> {
        let plan = document::read_text(&self.plan, MAX_PLAN_BYTES)
            .map_err(|problem| Error::mistake(self.plan.display(), problem))?;
        // The node checks the plan too, but only after the ledger has been uploaded.
        Plan::parse(&plan).map_err(|error| Error::mistake(self.plan.display(), error))?;
        let inputs = self.files.into_iter().map(|file| ("ledger", file)).collect();
        let (connection, job) = self.job.run("net", json!({"plan": plan, "reports": !self.no_reports}), inputs).await?;

        let summary: Vec<_> = connection.client.job_file(&job.id, "summary.json").await?.try_collect().await?;
        let summary: Summary =
            serde_json::from_slice(&summary.concat()).map_err(|error| Error::fault("read summary.json", error))?;
        let amount =
            |minor| Decimal128Type::format_decimal(minor, Decimal128Type::MAX_PRECISION, summary.scale.cast_signed());
        let tally = |tally: Tally| {
            format!("{}, worth {}, net {}", count(tally.rows, "row"), amount(tally.value), amount(tally.net))
        };
        note(format_args!("matched: {}", tally(summary.matched)));
        if summary.written_off.rows > 0 {
            note(format_args!("written off: {}", tally(summary.written_off)));
        }
        note(format_args!("open: {}", tally(summary.open)));
        Ok(())
    }
}
