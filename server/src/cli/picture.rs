//! `backsight trace --format dot|svg`: draws the lineage around a node, in place of listing its edges.

use std::path::Path;

use backsight_lineage::picture::Styling;
use backsight_output::RawOutput;
use backsight_proto::SnapshotRef;

use super::query_flags::{QueryFlags, note_snapshot};
use super::{count, note};
use crate::lineage::{LineageReader, PictureRequest};
use crate::{Error, Result};

/// A format that is a picture, not rows.
#[derive(Clone, Copy)]
pub(super) enum PictureFormat {
    Dot,
    Svg,
}

impl PictureFormat {
    pub(super) const NAMES: [&str; 2] = ["dot", "svg"];

    pub(super) fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "dot" | "gv" => Some(Self::Dot),
            "svg" => Some(Self::Svg),
            _ => None,
        }
    }

    pub(super) fn of_extension(path: &Path) -> Option<Self> {
        Self::named(path.extension()?.to_str()?)
    }

    pub(super) async fn run(
        self,
        request: &PictureRequest<'_>,
        since: Option<SnapshotRef>,
        flags: &QueryFlags,
    ) -> Result<()> {
        if let Some(flag) = flags.only_for_rows() {
            return Err(Error::Mistake(format!("{flag} is for rows, and does not go with a picture")));
        }
        let client = flags.target.open().await?.client;
        let mut output = RawOutput::open(flags.output.path())?;
        let at = LineageReader::resolve(&client, flags.snapshot).await?;
        let since = if since.is_some() { LineageReader::resolve(&client, since).await? } else { at };
        if since > at {
            return Err(Error::Mistake(format!("--since goes back, and snapshot {since} is after {at}")));
        }
        let (picture, warnings) = LineageReader { client, at, since }.picture(request).await?;
        let folded: u64 = picture.folds.iter().map(|fold| fold.neighbours + fold.removed).sum();
        let draw = move || match self {
            Self::Dot => picture.dot(),
            Self::Svg => picture.svg(Styling::Embedded),
        };
        output.write(tokio::task::spawn_blocking(draw).await?.as_bytes())?;
        output.finish()?;
        if folded > 0 {
            note(format_args!("folded: {}; --format csv lists every edge", count(folded, "neighbour")));
        }
        note_snapshot(at, &warnings);
        Ok(())
    }
}
