//! An object store in memory that fails, stalls, fills up, loses objects, fails to sync, and reports failure after
//! succeeding, as a seed decides.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use backsight_store::FolderError;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::*;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::prelude::*;

#[derive(Debug)]
pub struct UnreliableStore {
    inner: InMemory,
    rng: Mutex<StdRng>,
    /// How many more puts will find the disk full.
    full_for: AtomicU64,
    /// The log slots (objects under `log/`) that are written but not synced, and that a power cut would lose. As with a
    /// store in a local folder, any successful put to the log syncs them all.
    unsynced: Mutex<Vec<PutPayload>>,
    pub is_on: AtomicBool,
    /// If true, some puts of data files report success without storing the file.
    pub swallows_files: AtomicBool,
    pub faults: AtomicU64,
}

impl UnreliableStore {
    pub fn new(seed: u64) -> Self {
        let inner = InMemory::new();
        let rng = Mutex::new(StdRng::seed_from_u64(seed));
        let (full_for, unsynced, is_on, swallows_files, faults) = Default::default();
        Self { inner, rng, full_for, unsynced, is_on, swallows_files, faults }
    }

    /// Returns whether any log slot that contains `text` has been written but not yet synced to disk.
    pub fn has_unsynced(&self, text: &str) -> bool {
        let has_text = |bytes: &bytes::Bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        self.unsynced.lock().iter().flatten().any(has_text)
    }

    /// Deletes one to four log slots just before the newest, and restores them after `time`, as an operator would from
    /// a backup.
    pub async fn lose_slots_for(&self, time: Duration) {
        let slots: Vec<_> = self.inner.list(Some(&"log".into())).try_collect().await.unwrap();
        let count = self.rng.lock().random_range(1..=4);
        let mut lost = Vec::new();
        for slot in slots.iter().rev().skip(1).take(count) {
            lost.push((&slot.location, self.inner.get(&slot.location).await.unwrap().bytes().await.unwrap()));
            self.inner.delete(&slot.location).await.unwrap();
        }
        self.faults.fetch_add(1, SeqCst);
        tokio::time::sleep(time).await;
        for (path, bytes) in lost {
            self.inner.put(path, bytes.into()).await.unwrap();
        }
    }

    fn one_in(&self, calls: u32) -> bool {
        let strikes = self.is_on.load(SeqCst) && self.rng.lock().random_ratio(1, calls);
        self.faults.fetch_add(strikes.into(), SeqCst);
        strikes
    }

    fn fail_one_in(&self, calls: u32) -> Result<()> {
        if self.one_in(calls) {
            Err(Error::Generic { store: "unreliable", source: "injected fault".into() })
        } else {
            Ok(())
        }
    }

    async fn stall(&self) {
        if self.one_in(12) {
            let millis = self.rng.lock().random_range(1..12);
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }
}

impl fmt::Display for UnreliableStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("memory")
    }
}

#[async_trait]
impl ObjectStore for UnreliableStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.stall().await;
        if self.one_in(150) {
            self.full_for.store(12, SeqCst);
        }
        let is_full = self.full_for.fetch_update(SeqCst, SeqCst, |puts| puts.checked_sub(1)).is_ok();
        self.fail_one_in(if is_full { 1 } else { 40 })?;
        let folder = location.parts().next().map(|folder| folder.as_ref().to_owned()).unwrap_or_default();
        if self.swallows_files.load(SeqCst) && ["parts", "segments", "history"].contains(&&*folder) && self.one_in(30) {
            return Ok(PutResult { e_tag: None, version: None });
        }
        if folder == "log" && self.one_in(15) {
            let source = FolderError::NotSynced(std::io::Error::other("injected fault")).into();
            // Hold the lock across the put and the push, so that `has_unsynced` cannot run after the slot becomes
            // readable but before it is recorded as unsynced.
            let mut unsynced = self.unsynced.lock();
            let is_new = options.mode == PutMode::Create;
            if self.inner.put_opts(location, payload.clone(), options).now_or_never().unwrap().is_ok() && is_new {
                unsynced.push(payload);
            }
            return Err(Error::Generic { store: "unreliable", source });
        }
        let mut put = self.inner.put_opts(location, payload.clone(), options.clone()).await;
        if folder == "log" {
            self.unsynced.lock().clear();
        }
        if self.one_in(20) {
            // S3's client retries a put after a 5xx, so the retry may find the object that the first try stored.
            put = self.inner.put_opts(location, payload, options).await;
        }
        self.stall().await;
        self.fail_one_in(if folder == "log" { 5 } else { 40 }).and(put)
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(location, options).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.fail_one_in(80)?;
        let got = self.inner.get_opts(location, options).await;
        self.stall().await;
        got
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.fail_one_in(20)
            .map_or_else(|error| stream::iter([Err(error)]).boxed(), |()| self.inner.delete_stream(locations))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.fail_one_in(60).map_or_else(|error| stream::iter([Err(error)]).boxed(), |()| self.inner.list(prefix))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

/// One node's handle on the store, which can be switched to a copy.
#[derive(Debug)]
pub struct SwitchableStore(Mutex<Arc<dyn ObjectStore>>);

impl SwitchableStore {
    pub fn to(store: Arc<dyn ObjectStore>) -> Self {
        Self(Mutex::new(store))
    }

    /// Switches to a copy of `store`, and returns the copy.
    pub fn fork(&self, store: &UnreliableStore) -> Arc<dyn ObjectStore> {
        let mut target = self.0.lock();
        *target = Arc::new(store.inner.fork());
        target.clone()
    }

    fn target(&self) -> Arc<dyn ObjectStore> {
        self.0.lock().clone()
    }
}

impl fmt::Display for SwitchableStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target().fmt(formatter)
    }
}

#[async_trait]
impl ObjectStore for SwitchableStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.target().put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.target().put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.target().get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.target().delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.target().list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.target().list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.target().copy_opts(from, to, options).await
    }
}
