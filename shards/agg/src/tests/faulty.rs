//! One simulated process's handle on an in-memory object store. It records reads and writes, and can be told to fail or
//! stall.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This call fails and has no effect.
    Refuse,
    /// A put takes effect, and every call from then on fails: the process has died.
    Crash,
    /// From this call on, every put fails.
    DiskFull,
    /// A put takes effect and is then retried, as S3's client does after a 5xx.
    RetryOwnPut,
    /// From this call on, every call waits for `resume`.
    Stall,
}

#[derive(Debug, Default)]
pub struct State {
    objects: Arc<InMemory>,
    calls: AtomicU64,
    planned: Mutex<Option<(u64, Fault)>>,
    pub reached: CancellationToken,
    pub resume: CancellationToken,
    pub read: Mutex<Vec<String>>,
    pub written: Mutex<Vec<String>>,
}

#[derive(Clone, Debug)]
pub struct Faulty(pub Arc<State>);

fn injected() -> Error {
    Error::Generic { store: "faulty", source: "injected fault".into() }
}

impl Faulty {
    pub fn new(objects: &Arc<InMemory>) -> Self {
        Self(Arc::new(State { objects: Arc::clone(objects), ..State::default() }))
    }

    /// Lets the next `calls` calls succeed, and injects `fault` at the call after them.
    pub fn plan(&self, calls: u64, fault: Fault) {
        *self.0.planned.lock() = Some((self.0.calls.load(SeqCst) + calls, fault));
    }

    pub fn heal(&self) {
        *self.0.planned.lock() = None;
    }

    async fn call(&self) -> Option<Fault> {
        let call = self.0.calls.fetch_add(1, SeqCst);
        let planned = *self.0.planned.lock();
        let (at, fault) = planned.filter(|(at, _)| *at <= call)?;
        self.0.reached.cancel();
        match fault {
            Fault::Stall => self.0.resume.cancelled().await,
            Fault::Crash if at < call => return Some(Fault::Refuse),
            _ if at == call || fault == Fault::DiskFull => return Some(fault),
            _ => {}
        }
        None
    }

    async fn other_call(self) -> Result<Arc<InMemory>> {
        match self.call().await {
            Some(Fault::Refuse | Fault::Crash) => Err(injected()),
            _ => Ok(Arc::clone(&self.0.objects)),
        }
    }
}

impl fmt::Display for Faulty {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("memory")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.0.written.lock().push(location.to_string());
        let put = || self.0.objects.put_opts(location, payload.clone(), options.clone());
        match self.call().await {
            None | Some(Fault::Stall) => put().await,
            Some(Fault::Refuse | Fault::DiskFull) => Err(injected()),
            Some(Fault::Crash) => put().await.and(Err(injected())),
            Some(Fault::RetryOwnPut) => put().await.and(put().await),
        }
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(injected())
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.read.lock().extend((!options.head).then(|| location.to_string()));
        self.clone().other_call().await?.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let call = self.clone().other_call();
        stream::once(async { call.await.map(|objects| objects.delete_stream(locations)) }).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = prefix.cloned();
        stream::once(self.clone().other_call())
            .map_ok(move |objects| objects.list(prefix.as_ref()))
            .try_flatten()
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.clone().other_call().await?.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(injected())
    }
}
