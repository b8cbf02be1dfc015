//! How a client connects: its token, its TLS settings and its retries.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use tonic::transport::ClientTlsConfig;

use crate::ClientError;

/// A bearer token, made with [`str::parse`]. It never appears in a message or in `Debug` output.
#[derive(Clone)]
pub struct Token(HeaderValue);

impl Token {
    /// Adds the token to the headers of a call.
    #[doc(hidden)]
    pub fn sign(&self, headers: &mut HeaderMap) {
        headers.insert(AUTHORIZATION, self.0.clone());
    }
}

impl FromStr for Token {
    type Err = ClientError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let header = HeaderValue::try_from(format!("Bearer {text}")).ok();
        let header = header.filter(|_| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()));
        let mut header = header.ok_or(ClientError::Token)?;
        header.set_sensitive(true);
        Ok(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Token(…)")
    }
}

/// How a client connects. Start from [`Options::default`], since later versions may add fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Sent with each call.
    pub token: Option<Token>,
    /// Enables TLS with these settings. If `None`, an `https://` address still uses TLS, and trusts the system's root
    /// certificates.
    pub tls: Option<ClientTlsConfig>,
    /// How many times a call is retried when the node or its store is unavailable.
    pub retries: u32,
    /// The pause before the first retry. Each later pause is twice as long, up to 10 seconds.
    pub first_pause: Duration,
    /// Adds headers to each call, such as those of a trace.
    pub add_headers: Arc<dyn Fn(&mut HeaderMap) + Send + Sync>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            token: None,
            tls: None,
            retries: 6,
            first_pause: Duration::from_millis(100),
            add_headers: Arc::new(|_| ()),
        }
    }
}
