//! Wraps the *worker* service, which runs the parts of a query (*stages*) that other nodes send to this node.
//!
//! All the calls of one query run under one supervisor, and so on the query threads and within `--query-memory`. They
//! are stopped when the coordinator ends the query or is lost, and at this node's own [`Cutoff`].

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use backsight_planner::{QueryError, Supervisor};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;

use super::Node;

#[derive(Clone)]
pub(super) struct Stages<S> {
    pub service: S,
    pub node: Node,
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
        let supervisor = self.node.engine.supervisor_of_call(request.headers());
        // The coordinator sends a stage by calling `CoordinatorChannel`, and keeps the request stream open while the
        // query runs. So dropping the request's body stops the query. The reply carries only metrics, which are sent
        // after that stop, so its body is not supervised.
        let brings_stage = request.uri().path().ends_with("/CoordinatorChannel");
        let stops = brings_stage.then(|| supervisor.stop_on_drop());
        let request = request.map(|body| Body::new(body.map_err(move |error| (&stops, error).1)));

        let mut cutoff = Cutoff::from_now(&self.node);
        let reply = supervisor.spawn(self.service.call(request));
        async move {
            Ok(match cutoff.limit(reply).await {
                Ok(Ok(Ok(reply))) if brings_stage => reply,
                Ok(Ok(Ok(reply))) => reply.map(|rows| supervised(rows, &supervisor, cutoff)),
                Ok(Err(panic)) => for_peer(panic.into()).into_http(),
                Err(error) => for_peer(error).into_http(),
            })
        }
        .boxed()
    }
}

/// When this node gives up its part of another node's query: at its own `--query-timeout`, or as soon as it finds that
/// it has lost the store. Requests to a silent store take minutes to fail, and the coordinator can do without this node.
pub(super) struct Cutoff {
    deadline: Instant,
    time: Duration,
    lacks_store: watch::Receiver<bool>,
}

impl Cutoff {
    pub(super) fn from_now(node: &Node) -> Self {
        let time = node.limits.query_time;
        Self { deadline: Instant::now() + time, time, lacks_store: node.peers.watch_lacks_store() }
    }

    /// Waits for `work`, and fails if the cutoff comes first.
    pub(super) async fn limit<T>(&mut self, work: impl Future<Output = T>) -> Result<T, QueryError> {
        let Self { deadline, time, lacks_store } = self;
        let store_is_lost = lacks_store.wait_for(|lacks_store| *lacks_store).map(|lost| lost.is_ok());
        tokio::select! {
            biased;
            ended = timeout_at(*deadline, work) => ended.ok().filter(|_| Instant::now() < *deadline).ok_or_else(|| {
                QueryError::Exhausted(format!("the query took more than {time:?} on another node (--query-timeout)"))
            }),
            true = store_is_lost => Err(QueryError::Unavailable("another node cannot read the store".into())),
        }
    }
}

/// Encodes a query's error as a gRPC status, from which the coordinator can recover the `QueryError` variant.
pub(super) fn for_peer(error: QueryError) -> Status {
    Status::aborted(error.to_wire())
}

/// Passes a stage's rows through until `cutoff`, or until the query is stopped. Either ends them with an error.
fn supervised(rows: Body, supervisor: &Supervisor, cutoff: Cutoff) -> Body {
    // An empty body is left alone, since its status is already in the headers.
    if rows.is_end_stream() {
        return rows;
    }
    let next = |(mut rows, mut cutoff): (Body, Cutoff)| async move {
        let frame = cutoff.limit(rows.frame()).await?;
        Ok(frame.map(|frame| (frame, (rows, cutoff))))
    };
    let trailers = |error| Ok(Frame::trailers(for_peer(error).into_http::<()>().into_parts().0.headers));
    let frames = supervisor.forward(stream::try_unfold((rows, cutoff), next));
    Body::new(StreamBody::new(frames.map(move |frame| frame.unwrap_or_else(trailers))))
}
