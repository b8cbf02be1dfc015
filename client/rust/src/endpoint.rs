//! Turns an address into a tuned HTTP/2 endpoint.

use std::time::Duration;

use http::uri::Authority;
use tokio::time::timeout;
use tonic::body::Body;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tower::ServiceExt;

use crate::ClientError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long one of several nodes may take to answer before the next is tried.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// A query may be silent for minutes, so only pings can tell a busy server from a dead one.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);

/// HTTP/2 flow control. A stream's window holds several messages, so that the server need not wait for each message to
/// be read. The connection's window is many times larger, so that a result that nobody is reading does not stall the
/// other calls on the connection.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

/// Returns a channel for each address. The first channel in the result is already connected, to the first address that
/// answered. The other channels connect on first use.
pub(crate) async fn connect(addresses: &str, tls: Option<&ClientTlsConfig>) -> Result<Vec<Channel>, ClientError> {
    let endpoints: Vec<_> = addresses.split(',').map(|address| parse(address.trim(), tls)).collect::<Result<_, _>>()?;
    let starting_at = |at: usize, first: Channel| {
        let others = endpoints[at + 1..].iter().chain(&endpoints[..at]).map(Endpoint::connect_lazy);
        [first].into_iter().chain(others).collect()
    };
    // Look for a node that answers promptly. If none does, settle for the first that takes a connection.
    for (at, endpoint) in endpoints.iter().enumerate().filter(|_| endpoints.len() > 1) {
        if let Ok(Ok(channel)) = timeout(ANSWER_TIMEOUT, answering(endpoint)).await {
            return Ok(starting_at(at, channel));
        }
    }
    let mut failure = None;
    for (at, endpoint) in endpoints.iter().enumerate() {
        match endpoint.connect().await {
            Ok(channel) => return Ok(starting_at(at, channel)),
            Err(error) => failure = failure.or(Some(ClientError::unreachable(addresses, &error))),
        }
    }
    Err(failure.unwrap_or_else(|| ClientError::protocol("there is no address")))
}

/// Connects, and waits for any answer at all. Connecting alone proves nothing, since the operating system accepts
/// connections for a process that has hung.
async fn answering(endpoint: &Endpoint) -> Result<Channel, tonic::transport::Error> {
    let channel = endpoint.connect().await?;
    let mut probe = http::Request::new(Body::empty());
    *probe.uri_mut() = http::Uri::from_static("/healthz");
    channel.clone().oneshot(probe).await?;
    Ok(channel)
}

fn parse(address: &str, tls: Option<&ClientTlsConfig>) -> Result<Endpoint, ClientError> {
    let malformed = |problem| ClientError::Address { address: address.to_owned(), problem };
    let (scheme, authority) = split(address).map_err(malformed)?;
    let tls = match (scheme, tls) {
        (Some("http"), Some(_)) => return Err(malformed("it asks for no TLS, and a certificate was given")),
        (Some("https"), None) => Some(ClientTlsConfig::new().with_native_roots()),
        (_, tls) => tls.cloned(),
    };
    let uri = format!("{}://{authority}", if tls.is_some() { "https" } else { "http" });
    let mut endpoint = Endpoint::from_shared(uri).map_err(|_| malformed("it is malformed"))?;
    if let Some(tls) = tls {
        let tls = tls.domain_name(authority.host().trim_matches(['[', ']'])).timeout(CONNECT_TIMEOUT);
        endpoint = endpoint.tls_config(tls).map_err(|error| ClientError::tls(&error))?;
    }
    Ok(endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .tcp_nodelay(true)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES))
}

/// Splits an address into its scheme, if it has one, and its host and port.
fn split(address: &str) -> Result<(Option<&'static str>, Authority), &'static str> {
    let (scheme, text) = match address.split_once("://") {
        None => (None, address),
        Some((given, rest)) => {
            let scheme = ["http", "https"].into_iter().find(|scheme| scheme.eq_ignore_ascii_case(given));
            (Some(scheme.ok_or("only http and https are supported")?), rest.strip_suffix('/').unwrap_or(rest))
        }
    };
    let authority: Authority = text.parse().map_err(|_| "it is malformed")?;
    if authority.host().is_empty() {
        return Err("it has no host");
    }
    if text.contains('@') {
        return Err("it has a user name");
    }
    match authority.port_u16() {
        Some(1..) => Ok((scheme, authority)),
        _ if text != authority.host() => Err("its port is not a number from 1 to 65535"),
        _ if scheme.is_none() => Err("it has no port"),
        _ => Ok((scheme, authority)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_host_and_port_or_an_http_url() {
        for address in ["node:7878", "[::1]:7878", "http://node:7878/", "HTTP://node"] {
            assert!(parse(address, None).is_ok(), "{address}");
        }
    }

    #[test]
    fn malformed_address_is_the_callers_mistake() {
        let addresses = ["", "node", ":7878", "node:", "node:0", "node:x", "a b:1", "u@node:1", "node:1/path"];
        for address in addresses.into_iter().chain(["http://", "http://node:99999", "ftp://node:1", "unix:///s"]) {
            assert!(parse(address, None).is_err_and(|error| error.is_input()), "{address}");
        }
    }
}
