//! Appends candles to one dataset. New slices wait in a temporary file, the *spool*, until every input has been
//! checked.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use chrono::{DateTime, SecondsFormat};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use object_store::{ObjectMeta, PutMode};
use sha2::{Digest, Sha256};

use super::Added;
use super::dump::CandleRow;
use super::entries::{NewSlice, with_slices};
use crate::folder::{Folder, MANIFEST};
use crate::limits::FILES_IN_FLIGHT;
use crate::raw::{self, Slice, usual_file};
use crate::response::{self, Candle};
use crate::{AggError, Dataset, Result, Root};

/// How many leading bytes of the SHA-256 digest are kept as a slice's hash.
const HASH_BYTES: usize = 16;

/// The span (first and last `open_time`) of a slice that holds no candle. It is an empty range.
const NO_TIMES: (i64, i64) = (i64::MAX, i64::MIN);

/// A new slice, and where its JSON is in the temporary file (the spool) that holds new slices until they are written.
struct Spooled {
    slice: NewSlice,
    offset: u64,
    bytes: usize,
}

pub(super) struct Appender {
    dataset: Dataset,
    raw: Folder,
    manifest: Option<(ObjectMeta, Bytes)>,
    /// The slices that the raw manifest lists. If an entry has no span (first and last `open_time`), its slice is read
    /// once to find the span.
    listed: Vec<Slice>,
    spool: File,
    spooled: Vec<Spooled>,
    /// New candles, by `open_time`, that are waiting until there are enough to fill a slice.
    waiting: BTreeMap<i64, CandleRow>,
    added: Added,
}

fn cannot_spool(error: io::Error) -> AggError {
    AggError::unavailable("use a temporary file", error)
}

fn span_of(times: impl Iterator<Item = i64>) -> (i64, i64) {
    times.minmax().into_option().unwrap_or(NO_TIMES)
}

fn differs(row: &CandleRow, dataset: &Dataset) -> AggError {
    let time = row.candle.open_time();
    let time_text = DateTime::from_timestamp_millis(time).map(|time| time.to_rfc3339_opts(SecondsFormat::AutoSi, true));
    AggError::Refused(format!(
        "{}: the candle at {} (open_time {time}) differs from the one that {dataset} already has; nothing was added",
        row.place,
        time_text.unwrap_or_default()
    ))
}

impl Appender {
    pub(super) async fn open(root: &Root, dataset: Dataset) -> Result<Self> {
        let raw = Folder::raw(root, &dataset);
        let manifest = raw.get(MANIFEST).await?;
        let listed = manifest.as_ref().map(|(_, bytes)| raw::slices(bytes)).transpose();
        let listed = listed.map_err(|error| raw.malformed(MANIFEST, error))?.unwrap_or_default();
        let spool = tempfile::tempfile().map_err(cannot_spool)?;
        let waiting = BTreeMap::new();
        Ok(Self { dataset, raw, manifest, listed, spool, spooled: Vec::new(), waiting, added: Added::default() })
    }

    /// Queues the rows that are new, and counts the rows that the dataset already holds. Fails if a row differs from
    /// the dataset's existing candle for the same time.
    pub(super) async fn take(&mut self, rows: Vec<CandleRow>, note: &(dyn Fn(&str) + Sync)) -> Result<()> {
        let held = self.held(&rows.iter().map(|row| row.candle.open_time()).collect(), note).await?;
        for row in rows {
            let time = row.candle.open_time();
            match held.get(&time).or_else(|| Some(&self.waiting.get(&time)?.candle)) {
                Some(candle) if *candle == row.candle => self.added.held += 1,
                Some(_) => return Err(differs(&row, &self.dataset)),
                None => drop(self.waiting.insert(time, row)),
            }
        }
        while self.waiting.len() >= self.dataset.limit as usize {
            self.cut_slice()?;
        }
        Ok(())
    }

    pub(super) fn end_file(&mut self) -> Result<()> {
        if self.waiting.is_empty() { Ok(()) } else { self.cut_slice() }
    }

    /// Returns the candles that the dataset already holds at `times`, including those in the slices added by this run.
    /// A slice is read only if its range of times may overlap the range of `times`.
    async fn held(&mut self, times: &HashSet<i64>, note: &(dyn Fn(&str) + Sync)) -> Result<HashMap<i64, Candle>> {
        let (least, greatest) = span_of(times.iter().copied());
        let overlaps = |(first, last): (i64, i64)| first <= greatest && least <= last;
        let wanted = |candle: &Candle| times.contains(&candle.open_time()).then(|| (candle.open_time(), *candle));
        let mut held = HashMap::new();
        // A partial slice may have grown since its manifest entry was written, so treat it as having no end time.
        let may_overlap = |slice: &&mut Slice| match slice.span {
            Some((first, last)) => overlaps((first, if slice.is_partial { i64::MAX } else { last })),
            None => true,
        };
        for slice in self.listed.iter_mut().filter(may_overlap) {
            let bytes = match slice.file() {
                Ok(file) => self.raw.response(&file).await?.bytes,
                Err(reason) => Err(reason),
            };
            let candles = bytes.and_then(|bytes| response::parse(&bytes)).map(|candles| candles.iter().collect_vec());
            let candles = candles.unwrap_or_else(|reason| {
                note(&format!("warning: slice {} of {} counts as empty: {reason}", slice.hash, self.dataset));
                Vec::new()
            });
            (slice.span, slice.is_partial) = (Some(span_of(candles.iter().map(Candle::open_time))), false);
            held.extend(candles.iter().filter_map(wanted));
        }
        for spooled in self.spooled.iter().filter(|spooled| overlaps(spooled.slice.span)) {
            let candles = response::parse(&self.read_back(spooled)?);
            let candles = candles.map_err(|reason| AggError::unavailable("read back a new slice", reason))?;
            held.extend(candles.iter().filter_map(|candle| wanted(&candle)));
        }
        Ok(held)
    }

    /// Moves the earliest `waiting` candles, at most `dataset.limit` of them, into a new slice in the temporary file.
    fn cut_slice(&mut self) -> Result<()> {
        let rows = std::iter::from_fn(|| self.waiting.pop_first()).take(self.dataset.limit as usize).collect_vec();
        let text = format!("[{}]\n", rows.iter().map(|(_, row)| &row.json).format(",\n"));
        let offset = self.spooled.last().map_or(0, |last| last.offset + last.bytes as u64);
        self.spool.write_all_at(text.as_bytes(), offset).map_err(cannot_spool)?;
        let hash = hex::encode(&Sha256::digest(&text)[..HASH_BYTES]);
        let span = span_of(rows.iter().map(|row| row.0));
        self.spooled.push(Spooled { slice: NewSlice { hash, span, rows: rows.len() }, offset, bytes: text.len() });
        self.added.slices += 1;
        self.added.candles += rows.len() as u64;
        Ok(())
    }

    fn read_back(&self, spooled: &Spooled) -> Result<Bytes> {
        let mut bytes = vec![0; spooled.bytes];
        self.spool.read_exact_at(&mut bytes, spooled.offset).map_err(cannot_spool)?;
        Ok(bytes.into())
    }

    /// Writes the new responses, and then the manifest. A response is ignored until the manifest lists it.
    pub(super) async fn write(self) -> Result<Added> {
        let put = async |spooled: &Spooled| {
            self.raw.put(&usual_file(&spooled.slice.hash), self.read_back(spooled)?, PutMode::Overwrite).await
        };
        stream::iter(&self.spooled).map(put).buffered(FILES_IN_FLIGHT).try_collect::<()>().await?;
        // The manifest may already list a new slice, if that slice's file had been lost. Do not list it twice.
        let listed: HashSet<_> = self.listed.iter().map(|slice| &slice.hash).collect();
        let new =
            self.spooled.iter().map(|spooled| &spooled.slice).filter(|new| !listed.contains(&new.hash)).collect_vec();
        if !new.is_empty() {
            let (seen, bytes) = self.manifest.as_ref().map(|(meta, bytes)| (meta, &bytes[..])).unzip();
            let manifest =
                with_slices(bytes, &self.dataset, &new).map_err(|error| self.raw.malformed(MANIFEST, error))?;
            self.raw.replace(MANIFEST, manifest.into(), seen).await?;
        }
        Ok(self.added)
    }
}
