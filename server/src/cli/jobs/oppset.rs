//! `backsight oppset`: `index` runs a job, and `reassemble` works on local files. `docs/oppset.md` defines the terms.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::json;

use super::reassemble::Reassemble;
use super::submit::JobFlags;
use crate::Result;

#[derive(Subcommand)]
pub(in crate::cli) enum Oppset {
    /// Build the global index and each batch's arrays, and print the job's id
    Index(Box<Index>),
    /// Turn a kernel's results, keyed by local ids, into one file keyed by global ones
    Reassemble(Box<Reassemble>),
}

#[derive(Args)]
pub(in crate::cli) struct Index {
    /// Rows with date, sym, order_id and perhaps ping_id: files, or table:NAME. Each is one batch, unless --batches is given
    #[arg(long, required = true, num_args = 1.., value_name = "FILE")]
    oppsets: Vec<PathBuf>,
    /// Rows with date, order_id, parent_id, level and perhaps root_id: files, or table:NAME
    #[arg(long, required = true, num_args = 1.., value_name = "FILE")]
    orders: Vec<PathBuf>,
    /// Cut all the oppsets into this many batches, as even as they can be
    #[arg(long, value_name = "N")]
    batches: Option<usize>,
    /// Take the global ids from this index
    #[arg(long, value_name = "FILE")]
    global_index: Option<PathBuf>,
    /// Deflate the arrays, which then cannot be mapped
    #[arg(long)]
    compress: bool,
    /// Sort an oppset's orders by this column of Orders, in place of their level
    #[arg(long, value_name = "COLUMN")]
    order_by: Option<String>,
    /// Columns to keep: those of oppsets in rows_with_index.parquet, and those of Orders in order_features.parquet
    #[arg(long, num_args = 1.., value_name = "COLUMN")]
    carry: Vec<String>,
    #[command(flatten)]
    job: JobFlags,
}

impl Oppset {
    pub(in crate::cli) async fn run(self) -> Result<()> {
        match self {
            Self::Index(index) => {
                let Index { oppsets, orders, batches, global_index, compress, order_by, carry, job } = *index;
                let parameters =
                    json!({"batches": batches, "compress": compress, "order_by": order_by, "carry": carry});
                let roles = [("oppsets", oppsets), ("orders", orders), ("global_index", Vec::from_iter(global_index))];
                let inputs =
                    roles.into_iter().flat_map(|(role, paths)| paths.into_iter().map(move |path| (role, path)));
                job.run("oppset", parameters, inputs.collect()).await.map(drop)
            }
            Self::Reassemble(command) => tokio::task::spawn_blocking(|| command.run()).await?,
        }
    }
}
