//! Authentication and authorization, as one layer in front of every service. The *guard* finds the caller's role from
//! its token, and lets the call through only if `policy` permits that role to make the call.

mod browser;
mod policy;
mod tokens;

use std::sync::Arc;
use std::task::{Context, Poll};

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use futures::future::{Either, Ready, ok};
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
pub(super) use policy::Call;
use serde_json::json;
pub use tokens::{Role, Tokens};
use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;

/// The layer that checks each call's token before passing the call to `inner`. If `tokens` is `None`, every caller has
/// every role.
#[derive(Clone)]
pub(super) struct Guard<S> {
    pub inner: S,
    pub tokens: Option<Arc<Tokens>>,
    /// Whether the node listens only on loopback. For a node with no tokens, that is its only protection.
    pub is_local: bool,
}

impl Role {
    /// The role that the guard found for a request.
    pub(super) fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        request.extensions().get().copied().ok_or_else(|| Status::unauthenticated("the call passed no guard"))
    }

    pub(super) fn require(self, needed: Self) -> Result<(), Status> {
        match self >= needed {
            true => Ok(()),
            false => Err(Status::permission_denied(format!(
                "this takes a token with the role `{needed}`, and this one has `{self}`"
            ))),
        }
    }
}

/// The secret in an `Authorization` header: a bearer token, or the password of Basic credentials. Base64 padding is
/// optional, since only some clients send it.
pub(super) fn secret(authorization: &[u8]) -> Option<Vec<u8>> {
    let (scheme, rest) = str::from_utf8(authorization).ok()?.trim().split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(rest.trim().into()),
        "basic" => {
            let pair = BASE64_STANDARD_NO_PAD.decode(rest.trim().trim_end_matches('=')).ok()?;
            Some(pair[pair.iter().position(|byte| *byte == b':')? + 1..].to_vec())
        }
        _ => None,
    }
}

impl<S> Guard<S> {
    fn admit(&self, request: &mut http::Request<Body>) -> Result<(), Status> {
        let Some(needed) = Call::of(request).role else { return Ok(()) };
        let role = match (&self.tokens, request.headers().get(AUTHORIZATION)) {
            (None, _) => browser::check(request, self.is_local).map(|()| Role::Cluster)?,
            (Some(_), None) => {
                return Err(Status::unauthenticated(
                    "this node takes a token; give --token, or the header `authorization: Bearer TOKEN`",
                ));
            }
            (Some(tokens), Some(header)) => {
                let role = secret(header.as_bytes()).and_then(|secret| tokens.role_of(&secret));
                role.ok_or_else(|| Status::unauthenticated("this node does not know that token"))?
            }
        };
        request.extensions_mut().insert(role);
        role.require(needed)
    }
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// Builds the reply to a call that is refused before it reaches its service. A gRPC request gets a gRPC status, and any
/// other request gets JSON.
pub(super) fn refusal(request: &HeaderMap, status: Status) -> http::Response<Body> {
    if is_grpc(request) {
        return status.into_http();
    }
    let mut response = http::Response::new(Body::new(json!({"error": status.message()}).to_string()));
    *response.status_mut() = match status.code() {
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::FORBIDDEN,
    };
    response.headers_mut().extend(
        [(CONTENT_TYPE, "application/json"), (WWW_AUTHENTICATE, "Bearer")]
            .map(|(name, value)| (name, HeaderValue::from_static(value))),
    );
    response
}

impl<S: Service<http::Request<Body>, Response = http::Response<Body>>> Service<http::Request<Body>> for Guard<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        match self.admit(&mut request) {
            Ok(()) => Either::Left(self.inner.call(request)),
            Err(status) => Either::Right(ok(refusal(request.headers(), status))),
        }
    }
}
