//! Wraps the *worker* service, which runs the parts of a query (*stages*) that other nodes send to this node.
//!
//! All the calls of one query run under one supervisor, and so on the query threads and within `--query-memory`. They
//! are stopped when the coordinator ends the query or is lost, and at this node's own `--query-timeout`.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use backsight_planner::{Engine, QueryError, Supervisor};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;

#[derive(Clone)]
pub(super) struct Stages<S> {
    pub service: S,
    pub engine: Engine,
    pub time: Duration,
}

impl<S: NamedService> NamedService for Stages<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<http::Request<Body>> for Stages<S>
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
        let supervisor = self.engine.supervisor_of_call(request.headers());
        // The coordinator sends a stage by this call, and keeps its request open for as long as the query runs. The reply
        // has only metrics, which come after that.
        let brings_stage = request.uri().path().ends_with("/CoordinatorChannel");
        let stops = brings_stage.then(|| supervisor.stop_on_drop());
        let request = request.map(|body| Body::new(body.map_err(move |error| (&stops, error).1)));

        let time = self.time;
        let deadline = Instant::now() + time;
        let reply = supervisor.spawn(self.service.call(request));
        async move {
            Ok(match timeout_at(deadline, reply).await {
                Ok(Ok(Ok(reply))) if brings_stage => reply,
                Ok(Ok(Ok(reply))) => reply.map(|rows| supervised(rows, &supervisor, deadline, time)),
                Ok(Err(panic)) => for_peer(panic.into()).into_http(),
                Err(_) => for_peer(too_long(time)).into_http(),
            })
        }
        .boxed()
    }
}

pub(super) fn too_long(time: Duration) -> QueryError {
    QueryError::Exhausted(format!("the query took more than {time:?} on another node (--query-timeout)"))
}

/// The status by which a query's error reaches its coordinator with its kind.
pub(super) fn for_peer(error: QueryError) -> Status {
    Status::aborted(error.to_wire())
}

/// Passes a stage's rows through until `deadline`, or until the query is stopped. Either ends them with an error.
fn supervised(rows: Body, supervisor: &Supervisor, deadline: Instant, time: Duration) -> Body {
    // An empty body is left alone, since its status is already in the headers.
    if rows.is_end_stream() {
        return rows;
    }
    let next = move |mut rows: Body| async move {
        match timeout_at(deadline, rows.frame()).await {
            Ok(frame) if Instant::now() < deadline => Ok(frame.map(|frame| (frame, rows))),
            _ => Err(too_long(time)),
        }
    };
    let trailers = |error| Ok(Frame::trailers(for_peer(error).into_http::<()>().into_parts().0.headers));
    let frames = supervisor.forward(stream::try_unfold(rows, next));
    Body::new(StreamBody::new(frames.map(move |frame| frame.unwrap_or_else(trailers))))
}
