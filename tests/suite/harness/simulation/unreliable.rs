//! An object store in memory that fails, stalls, fills up, and reports failure after succeeding, as a seed decides.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::*;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rand::prelude::*;

#[derive(Debug)]
pub struct Unreliable {
    inner: InMemory,
    rng: Mutex<StdRng>,
    /// Puts that will yet find the disk full.
    full_for: AtomicU64,
    pub is_on: AtomicBool,
    pub faults: AtomicU64,
}

impl Unreliable {
    pub fn new(seed: u64) -> Self {
        let (inner, rng) = (InMemory::new(), Mutex::new(StdRng::seed_from_u64(seed)));
        Self { inner, rng, full_for: 0.into(), is_on: false.into(), faults: 0.into() }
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

impl fmt::Display for Unreliable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("memory")
    }
}

#[async_trait]
impl ObjectStore for Unreliable {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.stall().await;
        if self.one_in(150) {
            self.full_for.store(12, SeqCst);
        }
        let is_full = self.full_for.fetch_update(SeqCst, SeqCst, |puts| puts.checked_sub(1)).is_ok();
        self.fail_one_in(if is_full { 1 } else { 40 })?;
        let mut put = self.inner.put_opts(location, payload.clone(), options.clone()).await;
        if self.one_in(20) {
            // S3's client sends a put again after a 5xx, and so may meet its own.
            put = self.inner.put_opts(location, payload, options).await;
        }
        self.stall().await;
        self.fail_one_in(if location.as_ref().starts_with("log/") { 5 } else { 40 }).and(put)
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
        self.fail_one_in(20).map_or_else(|error| stream::iter([Err(error)]).boxed(), |()| self.inner.list(prefix))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
