//! The store's S3 client. It is the client from `object_store`, with two additions.
//!
//! - It takes its credentials, region and endpoint from an AWS profile if the `AWS_*` variables do not set them.
//! - It times a request out only when no bytes have been transferred for a while, and it retries when throttled.

mod profile;
#[cfg(test)]
mod tests;
mod transport;
mod upload;

use std::time::Duration;

use aws_types::os_shim_internal::{Env, Fs};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{ClientConfigKey, RetryConfig};
use transport::Patience;

/// How many times to retry a failure other than throttling. Few enough that a dead endpoint is an error within seconds.
const RETRIES: usize = 5;

/// Why no client could be made.
#[derive(Debug, thiserror::Error)]
pub enum S3Error {
    /// The AWS configuration files cannot be used.
    #[error("{0}")]
    Profile(String),
    /// The endpoint uses plain HTTP, and no setting allows that.
    #[error("the endpoint {0} has no TLS; to use it all the same, set AWS_ALLOW_HTTP=true")]
    PlainHttp(String),
    /// A setting has a value that the S3 client rejects.
    #[error(transparent)]
    Setting(#[from] object_store::Error),
}

/// A client of a bucket. It makes no request until it is used.
pub fn connect(bucket: &str) -> Result<AmazonS3, S3Error> {
    let builder = profile::apply(AmazonS3Builder::from_env(), &Env::real(), &Fs::real())?;
    build(builder.with_bucket_name(bucket), Patience::default())
}

fn build(builder: AmazonS3Builder, patience: Patience) -> Result<AmazonS3, S3Error> {
    let setting = |key| builder.get_config_value(&key);
    let endpoint = setting(Key::S3Endpoint).or_else(|| setting(Key::Endpoint)).unwrap_or_default();
    let allows_http = setting(Key::Client(ClientConfigKey::AllowHttp)).is_some_and(|value| upload::is_true(&value));
    if endpoint.starts_with("http://") && !allows_http {
        return Err(S3Error::PlainHttp(endpoint));
    }
    // The HTTP transport already retries a throttled request for `patience.throttled`. Make `object_store`'s own retry
    // timeout a little shorter, so that it does not retry once the transport has given up, which would repeat the whole
    // wait.
    let retry_timeout = patience.throttled.saturating_sub(Duration::from_secs(20)).max(patience.throttled / 2);
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout, ..RetryConfig::default() };
    Ok(builder.with_retry(retry).with_http_connector(patience).build()?)
}
