//! An object store that fails or stalls when told to.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The call fails and has no effect.
    Refuse,
    /// A put takes effect, and its reply is lost.
    LoseReply,
    /// A put takes effect, and its folder cannot be synced.
    FailSync,
    /// A put-if-absent takes effect and is then retried, as S3's client does after a 5xx.
    RetryOwnPut,
    /// A put takes effect, and every call from then on fails: the process has died.
    Crash,
}

#[derive(Debug, Default)]
pub struct Faulty {
    pub inner: InMemory,
    pub calls: AtomicU64,
    pub put_delay: Mutex<Duration>,
    /// How far the store's clock is ahead of real time, in microseconds. `skew` is the current value, and `skews` has
    /// the value at the time each object was put.
    pub skew: AtomicI64,
    skews: Arc<Mutex<BTreeMap<Path, i64>>>,
    /// Whether put-if-absent is not atomic: it checks that the name is free, waits, and only then stores the object.
    pub is_racy: AtomicBool,
    /// Whether every put to the log fails to sync.
    pub cannot_sync: AtomicBool,
    planned: Mutex<Option<(u64, Fault)>>,
}

impl Faulty {
    pub fn fork(&self) -> Self {
        let skews = Arc::new(Mutex::new(self.skews.lock().clone()));
        Self { inner: self.inner.fork(), skew: self.skew.load(SeqCst).into(), skews, ..Self::default() }
    }

    fn redate(&self) -> impl Fn(ObjectMeta) -> ObjectMeta + use<> {
        let skews = Arc::clone(&self.skews);
        move |mut object| {
            object.last_modified += chrono::Duration::microseconds(*skews.lock().get(&object.location).unwrap_or(&0));
            object
        }
    }

    /// Lets `calls` more calls succeed, and injects a fault into the next one.
    pub fn plan(&self, calls: u64, fault: Fault) {
        *self.planned.lock() = Some((self.calls.load(SeqCst) + calls, fault));
    }

    /// Cancels the planned fault. Returns whether the call that it was planned for was reached.
    pub fn heal(&self) -> bool {
        self.planned.lock().take().is_some_and(|(at, _)| self.calls.load(SeqCst) > at)
    }

    pub async fn paths(&self, folder: &str) -> Vec<Path> {
        self.inner.list(Some(&Path::from(folder))).map(|object| object.unwrap().location).collect().await
    }

    fn call(&self) -> Option<Fault> {
        let call = self.calls.fetch_add(1, SeqCst);
        match *self.planned.lock() {
            Some((at, fault)) if at == call => Some(fault),
            Some((at, Fault::Crash)) if at < call => Some(Fault::Refuse),
            _ => None,
        }
    }
}

fn injected() -> Error {
    Error::Generic { store: "faulty", source: "injected fault".into() }
}

impl fmt::Display for Faulty {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("memory")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let fault = self.call();
        let delay = *self.put_delay.lock();
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if self.is_racy.load(SeqCst) && self.inner.head(location).await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
            return self.inner.put(location, payload).await;
        }
        self.skews.lock().entry(location.clone()).or_insert(self.skew.load(SeqCst));
        let put = || self.inner.put_opts(location, payload.clone(), options.clone());
        let cannot_sync = self.cannot_sync.load(SeqCst) && location.as_ref().starts_with("log/");
        match fault.or(cannot_sync.then_some(Fault::FailSync)) {
            Some(Fault::FailSync) => {
                drop(put().await);
                let source = crate::FolderError::NotSynced(std::io::Error::other("injected fault")).into();
                Err(Error::Generic { store: "faulty", source })
            }
            None => put().await,
            Some(Fault::Refuse) => Err(injected()),
            Some(Fault::LoseReply | Fault::Crash) => put().await.and(Err(injected())),
            Some(Fault::RetryOwnPut) => put().await.and(put().await),
        }
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(injected())
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.call().map_or(Ok(()), |_| Err(injected()))?;
        let found = self.inner.get_opts(location, options).await?;
        Ok(GetResult { meta: self.redate()(found.meta), ..found })
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        if self.call().is_some() {
            stream::iter([Err(injected())]).boxed()
        } else {
            self.inner.delete_stream(locations)
        }
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        if self.call().is_some() {
            stream::iter([Err(injected())]).boxed()
        } else {
            self.inner.list(prefix).map_ok(self.redate()).boxed()
        }
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(injected())
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(injected())
    }
}
