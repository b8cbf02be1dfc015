//! Keeps other sites' pages away from a node that has no tokens, and so trusts whoever can reach its loopback port.
//!
//! Such a page can make the user's browser post to the port, or give its own host name a loopback address and then read
//! from the port as its own site. Without TLS a browser speaks only HTTP/1, and it cannot forge `Origin` or `Host`.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{Request, Version};
use tonic::Status;

pub(super) fn check<B>(request: &Request<B>) -> Result<(), Status> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let Some(host) = header(HOST).filter(|_| request.version() < Version::HTTP_2) else { return Ok(()) };
    if !host.parse().is_ok_and(|authority: Authority| is_no_sites(authority.host())) {
        return Err(Status::permission_denied(
            "a node without tokens answers only to `localhost` or an IP address; for another name, give it --token-file",
        ));
    }
    match header(ORIGIN).is_none_or(|origin| origin.split_once("://").is_some_and(|(_, site)| site == host)) {
        true => Ok(()),
        false => Err(Status::permission_denied("a node without tokens takes no call from a page of another site")),
    }
}

/// Whether no site can have this as its own name.
fn is_no_sites(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
