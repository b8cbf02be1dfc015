//! Wraps the *worker* service, which runs the parts of a query (*stages*) that other nodes send to this node. The
//! wrapper moves each stage to the engine's threads, away from the threads that serve I/O, and enforces
//! `--query-timeout` on the stage.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use backsight_planner::QueryError;
use futures::future::BoxFuture;
use futures::{FutureExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;
use tracing::Instrument;

/// Runs a service's calls on the Tokio runtime `threads`. Any tasks that the calls spawn run there too.
#[derive(Clone)]
pub(super) struct OnRuntime<S> {
    pub service: S,
    pub threads: Handle,
    pub time: Duration,
}

impl<S: NamedService> NamedService for OnRuntime<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<http::Request<Body>> for OnRuntime<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Error = Infallible>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<S::Response, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let call = self.service.call(request);
        let time = self.time;
        let deadline = Instant::now() + self.time;
        let call = async move {
            let Ok(response) = timeout_at(deadline, call).await else { return Ok(too_long(time).into_http()) };
            response.map(|response| response.map(|body| until(deadline, time, body)))
        };
        let call = AbortOnDropHandle::new(self.threads.spawn(call.in_current_span()));
        call.map(|ended| ended.unwrap_or_else(|error| Ok(Status::internal(error.to_string()).into_http()))).boxed()
    }
}

pub(super) fn too_long(time: Duration) -> Status {
    Status::aborted(
        QueryError::Exhausted(format!("the query took more than {time:?} on another node (--query-timeout)")).to_wire(),
    )
}

/// Passes a body through until `deadline`, and then ends it with an error.
fn until(deadline: Instant, time: Duration, body: Body) -> Body {
    let next = move |body: Option<Body>| async move {
        let mut body = body?;
        Some(match timeout_at(deadline, body.frame()).await {
            Ok(frame) if Instant::now() < deadline => (frame?, Some(body)),
            _ => (Ok(Frame::trailers(too_long(time).into_http::<()>().into_parts().0.headers)), None),
        })
    };
    // An empty body is left alone, since its status is already in the headers.
    if body.is_end_stream() { body } else { Body::new(StreamBody::new(stream::unfold(Some(body), next))) }
}
