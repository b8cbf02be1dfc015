//! Protects a node that has no tokens from web pages of other sites. Such a node trusts whoever can reach its port.
//!
//! A page can make the user's browser post to the port (cross-site request forgery). It can also point its own host
//! name at a loopback address, and then read from the port as if that were its own site (DNS rebinding). Both attacks
//! can be detected in every version of HTTP: a browser sends `Origin` with each post, and a page cannot forge `Origin`
//! or the host.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{Method, Request};
use tonic::Status;

/// Refuses a request that may come from another site's page. `is_local` says that the node listens only on loopback.
pub(super) fn check<B>(request: &Request<B>, is_local: bool) -> Result<(), Status> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = request.uri().authority().map(Authority::as_str).or_else(|| header(HOST));
    let origin = header(ORIGIN);
    if origin.is_some_and(|origin| host.is_none() || origin.split_once("://").map(|(_, site)| site) != host) {
        return Err(Status::permission_denied("a node without tokens takes no call from a page of another site"));
    }
    // Skip the host check for gRPC clients, which may reach the node by any host name. This is safe because a post with
    // no `Origin` cannot come from a browser.
    let is_grpc_client =
        request.method() == Method::POST && origin.is_none() && super::Call::of(request).service != "http";
    if is_local && !is_grpc_client && host.is_some_and(could_be_a_site) {
        return Err(Status::permission_denied(
            "a node without tokens answers only to `localhost` or an IP address; for another name, give it --token-file",
        ));
    }
    Ok(())
}

fn could_be_a_site(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return true };
    let name = authority.host();
    !name.eq_ignore_ascii_case("localhost") && name.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
}

#[test]
fn the_same_calls_are_refused_over_either_version_of_http() {
    let grpc = "/backsight.v1.BacksightService/Query";
    let plain = "/api/v1/lineage";
    for (method, host, origin, path, on_loopback, elsewhere) in [
        ("POST", "127.0.0.1:7878", None, plain, true, true),
        ("POST", "localhost:7878", Some("https://localhost:7878"), plain, true, true),
        ("POST", "db.example:7878", None, grpc, true, true),
        ("POST", "db.example:7878", None, plain, false, true),
        ("POST", "127.0.0.1:7878", Some("https://other.example"), plain, false, false),
        ("POST", "127.0.0.1:7878", Some("https://other.example"), grpc, false, false),
        ("POST", "127.0.0.1:7878", Some("http://127.0.0.1:8000"), plain, false, false),
        ("POST", "127.0.0.1:7878", Some("null"), plain, false, false),
        ("POST", "rebound.example:7878", Some("http://rebound.example:7878"), grpc, false, true),
        ("GET", "rebound.example:7878", None, grpc, false, true),
    ] {
        let first = Request::builder().uri(path).header(HOST, host);
        let second = Request::builder().version(http::Version::HTTP_2).uri(format!("https://{host}{path}"));
        for request in [first, second] {
            let request = request.method(method).header("content-type", "application/grpc");
            let request = origin.into_iter().fold(request, |request, origin| request.header(ORIGIN, origin));
            let request = request.body(()).unwrap();
            let admitted = [true, false].map(|is_local| check(&request, is_local).is_ok());
            assert_eq!(admitted, [on_loopback, elsewhere], "{request:?}");
        }
    }
}
