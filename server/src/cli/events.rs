//! `backsight load --openlineage`: reads OpenLineage events from files, and sends them to a node as one commit.

use std::io::Read;
use std::path::{Path, PathBuf};

use backsight_lineage::events::split;
use backsight_proto::LineageEvent;
use flate2::read::MultiGzDecoder;

use super::target::TargetFlags;
use super::{count, document, note};
use crate::node::events::parse;
use crate::{Error, Result};

/// The most bytes of events in one load, after decompression. The events are all held in memory.
const MAX_BYTES: usize = 1 << 30;

pub(super) async fn load(files: Vec<PathBuf>, message: &str, target: &TargetFlags) -> Result<()> {
    let events = tokio::task::spawn_blocking(move || read(&files)).await??;
    let given = count(events.len(), "event");
    let connection = target.open_or_create().await?;
    let loaded = connection.client.load_open_lineage(events, message).await?;
    if !loaded.committed {
        note(format_args!("{given} changed nothing, so nothing was committed"));
    }
    connection.committed(loaded.logseq).await
}

fn read(files: &[PathBuf]) -> Result<Vec<LineageEvent>> {
    let mut events = Vec::new();
    let mut room = MAX_BYTES;
    for file in files {
        let text = read_text(file, &mut room).map_err(|problem| Error::mistake(file.display(), problem))?;
        for (line, json) in split(&text).map_err(|problem| Error::mistake(file.display(), problem))? {
            let event = LineageEvent { json: json.to_owned(), place: format!("{}, line {line}", file.display()) };
            // The node checks each event too. Checking here keeps a bad file from creating an empty store.
            parse(&event)?;
            events.push(event);
        }
    }
    Ok(events)
}

fn read_text(file: &Path, room: &mut usize) -> Result<String, String> {
    let mut bytes = document::read(file, MAX_BYTES)?;
    if bytes.starts_with(b"\x1f\x8b") {
        let packed = std::mem::take(&mut bytes);
        let read = MultiGzDecoder::new(&packed[..]).take(*room as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|error| format!("the archive is damaged or cut short: {error}"))?;
    }
    *room = room.checked_sub(bytes.len()).ok_or("one load takes at most 1 GiB of events; load the rest in another")?;
    document::text(&bytes)
}
