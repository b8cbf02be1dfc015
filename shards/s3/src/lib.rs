//! An S3 client for a store: `object_store`'s, with two things added.
//!
//! - It takes its credentials, region and endpoint from an AWS profile where the `AWS_*` variables give none.
//! - It gives a request up only when nothing has moved for a while, and waits out throttling.

mod profile;
#[cfg(test)]
mod tests;
mod transport;
mod upload;

use std::time::Duration;

use aws_types::os_shim_internal::{Env, Fs};
use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use transport::Patience;

/// Tries after a failure that is not throttling. So a dead endpoint is an error within seconds.
const RETRIES: usize = 5;

/// Why no client could be made.
#[derive(Debug, thiserror::Error)]
pub enum S3Error {
    /// The AWS configuration files cannot be used.
    #[error("{0}")]
    Profile(String),
    /// A setting has a value that the client does not take.
    #[error(transparent)]
    Setting(#[from] object_store::Error),
}

/// A client of a bucket. It makes no request until it is used.
pub fn connect(bucket: &str) -> Result<AmazonS3, S3Error> {
    let builder = profile::apply(AmazonS3Builder::from_env(), &Env::real(), &Fs::real())?;
    build(builder.with_bucket_name(bucket), Patience::default())
}

fn build(builder: AmazonS3Builder, patience: Patience) -> Result<AmazonS3, S3Error> {
    // A little less than the wait for throttling, so that the client does not begin that wait again.
    let retry_timeout = patience.throttled.saturating_sub(Duration::from_secs(20)).max(patience.throttled / 2);
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout, ..RetryConfig::default() };
    Ok(builder.with_retry(retry).with_http_connector(patience).build()?)
}
