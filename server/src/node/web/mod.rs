//! A node's plain HTTP endpoints: the lineage page, the calls that the page makes, and OpenLineage events.
//!
//! The files outside `/api/` are the same for every store, so they need no token.

mod assets;
mod openlineage;
mod page;
mod parameters;
mod reply;

use axum::Router;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use reply::HttpError;
use tonic::Status;
use tonic::body::Body;
use tower_http::catch_panic::CatchPanicLayer;

use super::guard::is_grpc;
use super::{Node, PANIC_MESSAGE};

/// The content security policy: no inline scripts or styles, and no requests to other origins.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn router(node: Node) -> Router {
    // Catch panics here: the outer gRPC layer would answer with HTTP status 200, which an OpenLineage producer would
    // treat as success.
    let bug = |_| HttpError(StatusCode::INTERNAL_SERVER_ERROR, PANIC_MESSAGE.into()).into_response();
    assets::router()
        .route("/api/page/commit", get(page::commit))
        .route("/api/page/search", get(page::search))
        .route("/api/page/picture", get(page::picture))
        .route("/api/page/node", get(page::node))
        .route("/api/page/history", get(page::history))
        .route("/api/v1/lineage", post(openlineage::receive))
        .layer(CatchPanicLayer::custom(bug))
        .layer(map_response(add_security_headers))
        .route("/{*unknown}", any(unknown))
        .with_state(node)
}

async fn add_security_headers(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// Answers an unknown path: `Unimplemented` for gRPC, and 404 for plain HTTP.
async fn unknown(uri: Uri, headers: HeaderMap) -> Response {
    match is_grpc(&headers) {
        true => Status::unimplemented("").into_http::<Body>().into_response(),
        false => HttpError(StatusCode::NOT_FOUND, format!("there is nothing at {:.200}", uri.path())).into_response(),
    }
}
