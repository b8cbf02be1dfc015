//! `backsight backup`.

use backsight_store::{Location, Store};
use clap::Args;
use indicatif::BinaryBytes;

use super::place::{Place, Target};
use super::{count, note, say};
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct Backup {
    /// A folder or s3://BUCKET/PREFIX: a new one, or an earlier copy
    #[arg(value_name = "COPY")]
    to: Location,
    #[command(flatten)]
    place: Place,
}

impl Backup {
    pub(super) async fn run(self) -> Result<()> {
        let Target::Data(from) = self.place.target()? else {
            return Err(Error::Mistake("a node writes to no place that a caller names; run this with --data".into()));
        };
        let copied = Store::open(&from, self.place.settings()).await?.back_up(&self.to).await?;
        note(format_args!("copied {}, {}", count(copied.objects, "object"), BinaryBytes(copied.bytes)));
        match Store::open(&self.to, self.place.settings()).await?.verify().await?.problems.first() {
            Some(problem) => Err(Error::Fault(format!("the copy is not whole: {problem}"))),
            None => say(copied.logseq),
        }
    }
}
