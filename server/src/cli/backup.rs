//! `backsight backup`.

use backsight_store::{Location, Store};
use clap::Args;
use indicatif::BinaryBytes;

use super::target::{Target, TargetFlags};
use super::{count, note, say};
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct Backup {
    /// A folder or s3://BUCKET/PREFIX: a new one, or an earlier copy
    #[arg(value_name = "COPY")]
    to: Location,
    #[command(flatten)]
    target: TargetFlags,
}

impl Backup {
    pub(super) async fn run(self) -> Result<()> {
        let Target::Data(from) = self.target.resolve()? else {
            return Err(Error::Mistake("a node writes to no place that a caller names; run this with --data".into()));
        };
        if from.is_same_as(&self.to) {
            return Err(Error::Mistake(format!("{from} is the store itself; give another place for the copy")));
        }
        let copied = Store::open(&from, self.target.settings()).await?.upkeep().back_up(&self.to).await?;
        note(format_args!("copied {}, {}", count(copied.objects, "object"), BinaryBytes(copied.bytes)));
        for damage in &copied.mended {
            note(format_args!("warning: the copy was damaged, and is mended: {damage}"));
        }
        say(copied.logseq)
    }
}
