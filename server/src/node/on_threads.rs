//! Moves a service's calls off the threads that serve I/O.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;
use tracing::Instrument;

/// A service whose calls, and so the tasks that they spawn, run on another runtime.
#[derive(Clone)]
pub(super) struct OnThreads<S>(pub S, pub Handle);

impl<S: NamedService> NamedService for OnThreads<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<http::Request<Body>> for OnThreads<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Error = Infallible>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<S::Response, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let call = AbortOnDropHandle::new(self.1.spawn(self.0.call(request).in_current_span()));
        call.map(|ended| ended.unwrap_or_else(|error| Ok(Status::internal(error.to_string()).into_http()))).boxed()
    }
}
