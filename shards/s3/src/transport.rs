//! An HTTP transport that times out only when a request stops making progress, and that waits out throttling.
//!
//! `object_store` gives a whole request 30 seconds, which is too little for a large request on a slow link. It also
//! retries all failures alike, though a server that says "slow down" should be waited for much longer than one that is
//! down.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
    ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::upload::{self, PIECE_BYTES, Progress};

/// How many bytes of an upload the operating system may hold in its send buffer. The client sees no progress while that
/// buffer drains, so the stall timeout has to allow for it.
const BUFFERED_BYTES: usize = 8 << 20;

const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The timeouts of the S3 client.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patience {
    /// How long a request may go without sending or receiving any bytes before it times out.
    pub stalled: Duration,
    /// Extra time for each piece of an upload that may still be in the operating system's buffers.
    pub buffered_piece: Duration,
    /// How long to keep retrying while the server is throttling requests.
    pub throttled: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            stalled: Duration::from_secs(30),
            buffered_piece: Duration::from_secs(1),
            throttled: Duration::from_secs(120),
        }
    }
}

impl HttpConnector for Patience {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        // Turn off `object_store`'s default timeout for a whole request, but keep a timeout that the user set with
        // `AWS_TIMEOUT`.
        let is_default = options.get_config_value(&ClientConfigKey::Timeout)
            == ClientOptions::new().get_config_value(&ClientConfigKey::Timeout);
        let options = if is_default { options.clone().with_timeout_disabled() } else { options.clone() };
        let plain = ReqwestConnector::default().connect(&options)?;
        Ok(HttpClient::new(Transport { plain, uploads: OnceCell::new(), options, patience: *self }))
    }
}

#[derive(Debug)]
struct Transport {
    plain: HttpClient,
    uploads: OnceCell<reqwest::Client>,
    options: ClientOptions,
    patience: Patience,
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let began = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            let response = self.send(request.clone()).await?;
            let asks_for_pause = match response.status() {
                StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => true,
                // Another conditional put of the same key is under way.
                StatusCode::CONFLICT => request.method() == Method::PUT,
                _ => false,
            };
            if !asks_for_pause || began.elapsed() >= self.patience.throttled {
                return Ok(response);
            }
            tracing::debug!(status = %response.status(), "the object store asks for a pause");
            // Add jitter, so that clients do not all retry at once. The microseconds of the elapsed time are random
            // enough for that.
            let jitter = f64::from(began.elapsed().subsec_micros() % 1000) / 2000.0;
            sleep(pause.mul_f64(0.5 + jitter)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

impl Transport {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let progress = Arc::new(Mutex::new(Progress { at: Instant::now(), bytes: 0 }));
        let exchange = async {
            if request.body().content_length() <= PIECE_BYTES {
                return self.plain.execute(request).await;
            }
            let client = self.uploads.get_or_try_init(async || upload::client(&self.options)).await;
            upload::send(client.map_err(upload::failed)?, request, &progress).await
        };
        let stall = async {
            loop {
                let Progress { at, bytes } = *progress.lock();
                let buffered_pieces = (bytes.min(BUFFERED_BYTES) / PIECE_BYTES) as u32;
                let allowed = self.patience.stalled + self.patience.buffered_piece * buffered_pieces;
                if at.elapsed() >= allowed {
                    return stalled(allowed);
                }
                sleep_until(at + allowed).await;
            }
        };
        let response = tokio::select! {
            biased;
            response = exchange => response?,
            error = stall => return Err(error),
        };

        let patience = self.patience.stalled;
        let next = move |mut body: stream::BoxStream<'static, Result<Bytes, HttpError>>| async move {
            let bytes = timeout(patience, body.try_next()).await.map_err(|_| stalled(patience))??;
            Ok(bytes.map(|bytes| (Frame::data(bytes), body)))
        };
        Ok(response.map(|body| {
            let frames = stream::try_unfold(body.bytes_stream(), next).boxed();
            HttpResponseBody::new(StreamBody::new(sync_wrapper::SyncStream::new(frames)))
        }))
    }
}

fn stalled(time: Duration) -> HttpError {
    let problem = format!("nothing has moved for {} seconds", time.as_secs());
    HttpError::new(HttpErrorKind::Timeout, std::io::Error::new(std::io::ErrorKind::TimedOut, problem))
}
