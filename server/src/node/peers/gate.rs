//! The layer that refuses two kinds of call: calls from nodes that run a different release, and clients' calls while
//! this node's store differs from the store that its cluster serves.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response};
use tonic::Status;
use tonic::body::Body;
use tower::{Service, ServiceExt};

use super::Peers;
use crate::node::guard::{Call, refusal};

/// Nodes must run the same release, because they send each other plans, which two releases may understand differently.
const RELEASE_HEADER: &str = "backsight-release";
const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Marks a call or a reply with this node's release.
pub(super) fn add_release_header(headers: &mut HeaderMap) {
    headers.insert(RELEASE_HEADER, HeaderValue::from_static(RELEASE));
}

/// Fails unless the call or the reply comes from this release.
fn check_release(headers: &HeaderMap) -> Result<(), Status> {
    // Release 0.1.0 does not send this header.
    match headers.get(RELEASE_HEADER).map_or("0.1.0", |release| release.to_str().unwrap_or_default()) {
        RELEASE => Ok(()),
        other => Err(Status::failed_precondition(format!("releases {other:.40} and {RELEASE} share no work"))),
    }
}

/// Replaces a peer's reply with an error if the peer runs a different release. A reply that is already an error is
/// kept.
pub(super) fn checked_reply(reply: Response<Body>) -> Response<Body> {
    let is_refusal = Status::from_header_map(reply.headers()).is_some_and(|status| status.code() != tonic::Code::Ok);
    match check_release(reply.headers()) {
        Err(other_release) if !is_refusal => other_release.into_http(),
        _ => reply,
    }
}

#[derive(Clone)]
pub(in crate::node) struct Gate<S> {
    pub inner: S,
    pub peers: Arc<Peers>,
}

impl<S> Service<Request<Body>> for Gate<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send> + Clone + Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let inner = self.inner.clone();
        let peers = Arc::clone(&self.peers);
        let call = Call::of(&request);
        async move {
            let admitted = match (call.is_from_peer(), call.uses_store()) {
                (true, _) => check_release(request.headers()),
                (false, true) => peers.check_serving().await,
                (false, false) => Ok(()),
            };
            let mut reply = match admitted {
                Ok(()) => inner.oneshot(request).await?,
                Err(status) => refusal(request.headers(), status),
            };
            if call.is_from_peer() {
                add_release_header(reply.headers_mut());
            }
            Ok(reply)
        }
        .boxed()
    }
}
