//! The layer that traces and measures calls. Each call gets a span in its caller's trace, and is timed to its last
//! byte.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderMap, StatusCode};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Histogram};
use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;
use tracing::{Instrument, Span, field};

use super::guard::Call;
use crate::telemetry;

static DURATIONS: LazyLock<Histogram<f64>> = LazyLock::new(|| {
    let seconds = vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0];
    let meter = telemetry::meter();
    let histogram = meter.f64_histogram("backsight.call.duration").with_unit("s").with_boundaries(seconds);
    histogram.with_description("From a call's arrival to its last byte").build()
});

static BYTES: LazyLock<Counter<u64>> = LazyLock::new(|| {
    telemetry::meter()
        .u64_counter("backsight.call.traffic")
        .with_unit("By")
        .with_description("Of requests and replies together")
        .build()
});

#[derive(Clone)]
pub(super) struct Observe<S>(pub S);

/// The measurements of a call in progress. They are recorded when this is dropped.
struct CallMetrics {
    call: Call,
    span: Span,
    began: Instant,
    /// `None` until the reply has a status.
    outcome: Option<Outcome>,
    bytes: Arc<AtomicU64>,
}

/// How a call ended.
#[derive(Clone, Copy)]
enum Outcome {
    Grpc(Code),
    Http(StatusCode),
}

impl Outcome {
    /// The value of the `code` label, such as `NotFound` or `404`.
    fn label(self) -> String {
        match self {
            Self::Grpc(code) => format!("{code:?}"),
            Self::Http(status) => status.as_str().to_owned(),
        }
    }

    /// Whether the call failed through the node's fault rather than the caller's.
    fn is_server_error(self) -> bool {
        match self {
            Self::Grpc(code) => matches!(
                code,
                Code::Internal | Code::Unknown | Code::Unavailable | Code::DataLoss | Code::DeadlineExceeded
            ),
            Self::Http(status) => status.is_server_error(),
        }
    }
}

impl CallMetrics {
    fn read_code(&mut self, headers: &HeaderMap) {
        if let Some(code) = headers.get(Status::GRPC_STATUS) {
            self.outcome = Some(Outcome::Grpc(Code::from_bytes(code.as_bytes())));
        }
    }
}

impl Drop for CallMetrics {
    fn drop(&mut self) {
        let outcome = self.outcome.unwrap_or(Outcome::Grpc(Code::Cancelled));
        let code = outcome.label();
        self.span.record("code", &code);
        if outcome.is_server_error() {
            self.span.record("otel.status_code", "ERROR");
        }
        let labels = [
            KeyValue::new("service", self.call.service),
            KeyValue::new("method", self.call.name),
            KeyValue::new("code", code),
        ];
        BYTES.add(self.bytes.load(Relaxed), &labels[..2]);
        DURATIONS.record(self.began.elapsed().as_secs_f64(), &labels);
    }
}

impl<S> Service<http::Request<Body>> for Observe<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let call = Call::of(&request);
        let span = match call.is_routine() {
            true => Span::none(),
            false => tracing::info_span!(
                parent: None, "call", otel.name = format_args!("{}/{}", call.service, call.name), otel.kind = "server",
                otel.status_code = field::Empty, code = field::Empty
            ),
        };
        telemetry::adopt_parent(&span, request.headers());
        let mut metrics =
            CallMetrics { call, span: span.clone(), began: Instant::now(), outcome: None, bytes: Arc::default() };
        let received = Arc::clone(&metrics.bytes);
        let request = request.map(|body| Body::new(body.map_frame(move |frame| count(frame, &received))));
        let reply = span.in_scope(|| self.0.call(request));
        let measured = move |response: http::Response<Body>| {
            metrics.outcome = (call.service == "http").then(|| Outcome::Http(response.status()));
            metrics.read_code(response.headers());
            response.map(|body| Body::new(MeasuredBody { body, metrics }))
        };
        reply.instrument(span).map(|reply| reply.map(measured)).boxed()
    }
}

fn count(frame: Frame<Bytes>, bytes: &AtomicU64) -> Frame<Bytes> {
    bytes.fetch_add(frame.data_ref().map_or(0, |data| data.len() as u64), Relaxed);
    frame
}

struct MeasuredBody {
    body: Body,
    metrics: CallMetrics,
}

impl http_body::Body for MeasuredBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, metrics } = self.get_mut();
        let frame = ready!(metrics.span.in_scope(|| Pin::new(body).poll_frame(context)));
        frame.iter().flatten().filter_map(Frame::trailers_ref).for_each(|trailers| metrics.read_code(trailers));
        Poll::Ready(frame.map(|frame| frame.map(|frame| count(frame, &metrics.bytes))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
