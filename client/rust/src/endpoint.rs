//! Turns an address into a tuned HTTP/2 endpoint.

use std::time::Duration;

use http::uri::Authority;
use tonic::transport::Endpoint;

use crate::ClientError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A query may be silent for minutes, so only pings can tell a busy server from a dead one.
const PING_INTERVAL: Duration = Duration::from_secs(20);
const PING_TIMEOUT: Duration = Duration::from_secs(30);

/// A stream's window holds several messages, so that the server does not wait for each to be read. The connection's
/// holds many streams' windows, so that answers which nobody reads do not stall the others.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

pub(crate) fn parse(address: &str) -> Result<Endpoint, ClientError> {
    let malformed = |problem| ClientError::Address { address: address.to_owned(), problem };
    let authority = authority_of(address).map_err(malformed)?;
    let endpoint = Endpoint::from_shared(format!("http://{authority}")).map_err(|_| malformed("it is malformed"))?;
    Ok(endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .tcp_nodelay(true)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES))
}

fn authority_of(address: &str) -> Result<Authority, &'static str> {
    let (text, needs_port) = match address.split_once("://") {
        None => (address, true),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (rest.strip_suffix('/').unwrap_or(rest), false),
        Some(_) => return Err("only http is supported"),
    };
    let authority: Authority = text.parse().map_err(|_| "it is malformed")?;
    if authority.host().is_empty() {
        return Err("it has no host");
    }
    if text.contains('@') {
        return Err("it has a user name");
    }
    match authority.port_u16() {
        Some(1..) => Ok(authority),
        _ if text != authority.host() => Err("its port is not a number from 1 to 65535"),
        _ if needs_port => Err("it has no port"),
        _ => Ok(authority),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_host_and_port_or_an_http_url() {
        for address in ["node:7878", "[::1]:7878", "http://node:7878/", "HTTP://node"] {
            assert!(parse(address).is_ok(), "{address}");
        }
    }

    #[test]
    fn malformed_address_is_the_callers_mistake() {
        let addresses = ["", "node", ":7878", "node:", "node:0", "node:x", "a b:1", "u@node:1", "node:1/path"];
        for address in addresses.into_iter().chain(["http://", "http://node:99999", "https://node:1", "unix:///s"]) {
            assert!(parse(address).is_err_and(|error| error.is_input()), "{address}");
        }
    }
}
