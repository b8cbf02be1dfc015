//! Sends a large request in pieces and records its progress, which `object_store`'s own HTTP client cannot report.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody};
use object_store::{ClientConfigKey as Key, ClientOptions};
use parking_lot::Mutex;
use reqwest::tls::Certificate;
use reqwest::{Client, NoProxy, Proxy};
use tokio::time::Instant;

/// An upload is handed to the connection in pieces of this size, as the connection has room.
pub(crate) const PIECE_BYTES: usize = 64 << 10;

/// How much of a request has been handed to the connection, and when the latest piece was handed over.
#[derive(Clone, Copy)]
pub(crate) struct Progress {
    pub at: Instant,
    pub bytes: usize,
}

/// Parses a boolean setting as `object_store` does.
pub(crate) fn is_true(value: &str) -> bool {
    ["1", "true", "on", "yes", "y"].contains(&value.to_ascii_lowercase().as_str())
}

/// An HTTP client configured as `object_store` would configure its own from these options.
pub(crate) fn client(options: &ClientOptions) -> reqwest::Result<Client> {
    let option = |key| options.get_config_value(&key);
    let is_on = |key| option(key).is_some_and(|value| is_true(&value));
    let time = |key| option(key).and_then(|time| humantime::parse_duration(&time).ok());
    let mut builder = Client::builder()
        .http1_only()
        .https_only(!is_on(Key::AllowHttp))
        .danger_accept_invalid_certs(is_on(Key::AllowInvalidCertificates));
    if let Some(url) = option(Key::ProxyUrl) {
        let excluded = option(Key::ProxyExcludes).and_then(|hosts| NoProxy::from_string(&hosts));
        builder = builder.proxy(Proxy::all(url)?.no_proxy(excluded));
    }
    if let Some(pem) = option(Key::ProxyCaCertificate) {
        builder = builder.add_root_certificate(Certificate::from_pem(pem.as_bytes())?);
    }
    if let Some(agent) = option(Key::UserAgent) {
        builder = builder.user_agent(agent);
    }
    if let Some(time) = time(Key::ConnectTimeout) {
        builder = builder.connect_timeout(time);
    }
    if let Some(time) = time(Key::Timeout) {
        builder = builder.timeout(time);
    }
    builder.build()
}

pub(crate) async fn send(
    client: &Client,
    request: HttpRequest,
    progress: &Arc<Mutex<Progress>>,
) -> Result<HttpResponse, HttpError> {
    let (head, body) = request.into_parts();
    let cut = |whole: Bytes| {
        let starts = (0..whole.len()).step_by(PIECE_BYTES);
        stream::iter(starts).map(move |at| Ok::<_, HttpError>(whole.slice(at..whole.len().min(at + PIECE_BYTES))))
    };
    let length = body.content_length();
    let progress = Arc::clone(progress);
    let pieces = body.into_data_stream().map_ok(cut).try_flatten().inspect_ok(move |piece| {
        let mut progress = progress.lock();
        *progress = Progress { at: Instant::now(), bytes: progress.bytes + piece.len() };
    });
    let mut headers = head.headers;
    headers.insert(http::header::CONTENT_LENGTH, length.into());
    let request = client.request(head.method, head.uri.to_string()).headers(headers);
    let response = request.body(reqwest::Body::wrap_stream(pieces)).send().await.map_err(failed)?;
    Ok(http::Response::from(response).map(|body| HttpResponseBody::new(body.map_err(failed))))
}

/// Converts an error to a kind that `object_store` retries. That is safe because every put that the store makes can be
/// repeated.
pub(crate) fn failed(error: reqwest::Error) -> HttpError {
    let kind = if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request };
    HttpError::new(kind, error.without_url())
}
