//! The test fixture `World`: a simulated fetcher, the folder of market data that it fills, and a store, all in memory.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use backsight_store::{Location, Logseq, Settings, ShardCount, Store};
use bytes::Bytes;
use futures::TryStreamExt;
use itertools::Itertools;
use object_store::ObjectStore;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Map, Value, json};
use tokio_util::sync::CancellationToken;

use super::faulty::Faulty;
use crate::manifest::AggManifest;
use crate::{KLINES, PackOptions, Packer, PackerHooks, PollReport, Root, Round};

pub const RAW: &str = "market/venue/klines/raw/AB/1m/limit=2";
pub const AGG: &str = "market/venue/klines/agg/AB/1m/limit=2";

pub fn row(time: i64) -> Value {
    json!([time, "1.5", "2", "0.25", format!("{time}.5"), "10", time + 1, "15.00000001", 3, "4", "6", "0"])
}

/// Returns the `open_time` values in the given test slices. Slice `n` is named `sNN`, and has the times `10 * n` and
/// `10 * n + 1`.
pub fn times(slices: impl IntoIterator<Item = i64>) -> Vec<i64> {
    slices.into_iter().flat_map(|slice| [10 * slice, 10 * slice + 1]).collect()
}

pub fn hash(slice: i64) -> String {
    format!("s{slice:02}")
}

pub fn batches(file: Bytes) -> Vec<RecordBatch> {
    ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().try_collect().unwrap()
}

pub fn open_times(batches: &[RecordBatch]) -> Vec<i64> {
    batches.iter().flat_map(|rows| rows["open_time"].as_primitive::<Int64Type>().values().to_vec()).collect()
}

pub fn batch_of(slices: usize) -> PackOptions {
    PackOptions { batch_slices: slices.try_into().unwrap(), rebuild: false, retry_failed: false }
}

#[derive(Default)]
pub struct World {
    objects: Arc<InMemory>,
    pub entries: Map<String, Value>,
}

impl World {
    pub async fn new() -> Self {
        let world = Self::default();
        let location = inside(Faulty::new(&world.objects), "store");
        Store::create(&location, ShardCount::new(1).unwrap(), Settings::default()).await.unwrap();
        world
    }

    /// An independent copy of this world.
    pub fn fork(&self) -> Self {
        Self { objects: Arc::new(self.objects.fork()), entries: self.entries.clone() }
    }

    pub async fn write(&self, path: &str, bytes: impl Into<Bytes>) {
        self.objects.put(&path.into(), bytes.into().into()).await.unwrap();
    }

    pub async fn read(&self, path: &str) -> Bytes {
        self.objects.get(&path.into()).await.unwrap().bytes().await.unwrap()
    }

    pub async fn paths(&self, folder: &str) -> Vec<String> {
        self.objects.list(Some(&folder.into())).map_ok(|file| file.location.to_string()).try_collect().await.unwrap()
    }

    /// Removes a file, or a folder.
    pub async fn remove(&self, path: &str) {
        for path in self.paths(path).await.into_iter().chain([path.to_owned()]) {
            self.objects.delete(&Path::from(path)).await.unwrap();
        }
    }

    pub fn enter(&mut self, slice: i64, status: &str) {
        self.entries
            .insert(format!("AB:1m:{}:2", 10 * slice), json!({"slice_id": hash(slice), "slice_status": status}));
    }

    pub async fn write_manifest(&self) {
        self.write(&format!("{RAW}/manifest.json"), json!({"slices": self.entries}).to_string()).await;
    }

    pub async fn respond(&self, slice: i64, times: &[i64]) {
        let response = json!({"meta": {}, "data": times.iter().copied().map(row).collect_vec()});
        self.write(&format!("{RAW}/responses/{}.json", hash(slice)), response.to_string()).await;
    }

    pub async fn tear(&self, slice: i64) {
        self.write(&format!("{RAW}/responses/{}.json", hash(slice)), "[[1,").await;
    }

    pub async fn fetch(&mut self, slices: impl IntoIterator<Item = i64>) {
        for slice in slices {
            self.respond(slice, &times([slice])).await;
            self.enter(slice, "complete");
        }
        self.write_manifest().await;
    }

    /// Adds a partial slice that has only its first row.
    pub async fn begin(&mut self, slice: i64) {
        self.respond(slice, &[10 * slice]).await;
        self.enter(slice, "partial");
        self.write_manifest().await;
    }

    pub fn root(&self) -> Location {
        inside(Faulty::new(&self.objects), "market")
    }

    pub async fn store(&self) -> Store {
        Store::open(&inside(Faulty::new(&self.objects), "store"), Settings::default()).await.unwrap()
    }

    pub async fn start(&self, options: PackOptions) -> Process {
        let objects = Faulty::new(&self.objects);
        let store = Store::open(&inside(objects.clone(), "store"), Settings::default()).await.unwrap();
        let packer = Packer::new(Root::open(&inside(objects.clone(), "market")).unwrap(), store, options);
        Process { objects, packer, messages: Messages::default(), stop: CancellationToken::new() }
    }

    /// Packs once, in a new simulated process.
    pub async fn pack(&self, batch_slices: usize) -> PollReport {
        self.start(batch_of(batch_slices)).await.poll().await
    }

    pub async fn manifest(&self) -> AggManifest {
        serde_json::from_slice(&self.read(&format!("{AGG}/manifest.json")).await).unwrap()
    }

    /// The slices of each sealed part, according to the agg manifest. Also asserts that the manifest matches the files.
    pub async fn sealed(&self) -> Vec<Vec<i64>> {
        let manifest = self.manifest().await;
        let mut sealed = Vec::new();
        let files = manifest.parts.iter().map(|entry| format!("{AGG}/{}", entry.file())).collect_vec();
        assert_eq!(self.paths(AGG).await, [&[format!("{AGG}/manifest.json")], &files[..]].concat());
        for (entry, file) in manifest.parts.iter().zip(files) {
            let slices = entry.contents.slice_hashes.iter().map(|hash| hash[1..].parse().unwrap()).collect_vec();
            assert_eq!(open_times(&batches(self.read(&file).await)), times(slices.clone()));
            sealed.push(slices);
        }
        sealed
    }

    pub async fn rows(&self, table: &str, at: Option<u64>) -> Vec<RecordBatch> {
        let store = self.store().await;
        let mut rows = Vec::new();
        let newest = store.latest().await.unwrap();
        let table = at.map_or(newest.clone(), |at| newest.at(Logseq(at)).unwrap()).table(table);
        for part in table.into_iter().flat_map(|table| table.parts) {
            rows.extend(batches(store.contents().read_part(&part, 0..part.bytes, false).await.unwrap()));
        }
        rows
    }

    /// The sorted `open_time` values in `klines` at each snapshot, skipping snapshots in which they did not change.
    pub async fn history(&self) -> Vec<Vec<i64>> {
        let mut history = Vec::new();
        for at in 1..=self.logseq().await {
            history.push(open_times(&self.rows(KLINES, Some(at)).await).into_iter().sorted().collect());
        }
        history.dedup();
        history
    }

    pub async fn logseq(&self) -> u64 {
        self.store().await.latest().await.unwrap().logseq().0
    }
}

fn inside(objects: Faulty, folder: &str) -> Location {
    Location::Custom(Arc::new(PrefixStore::new(objects, folder)))
}

/// The errors and warnings that a packer has reported.
#[derive(Default)]
pub struct Messages(pub Mutex<Vec<String>>);

impl PackerHooks for Messages {
    fn error(&self, error: &str) {
        self.0.lock().push(error.into());
    }

    fn warn(&self, warning: &str) {
        self.0.lock().push(warning.into());
    }
}

pub struct Process {
    pub objects: Faulty,
    pub packer: Packer,
    pub messages: Messages,
    pub stop: CancellationToken,
}

impl Process {
    pub async fn round(&mut self) -> Round {
        self.packer.round(&self.messages, &self.stop).await
    }

    /// Runs a round, asserts that it succeeded, and returns the report of the only dataset.
    pub async fn poll(&mut self) -> PollReport {
        let round = self.round().await;
        assert!(round.errors.is_empty(), "{:?}", round.errors);
        round.reports.into_iter().exactly_one().unwrap().1
    }

    /// The files under the root that this process has read since the last call of this method.
    pub fn take_reads(&self) -> Vec<String> {
        self.objects.0.read.lock().drain(..).filter(|path| path.starts_with("market")).collect()
    }
}
