//! Retries a call with exponential backoff, failing over to the next node if there are several.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use backsight_proto::KEY_HEADER;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Request};

use crate::ClientError;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// How a client retries. The default makes no retries.
#[derive(Clone, Default)]
pub(crate) struct RetryPolicy {
    pub retries: u32,
    pub first_pause: Duration,
    /// How many times the client and its clones have failed over. Modulo the number of nodes, this selects the current
    /// node.
    pub failovers: Arc<AtomicUsize>,
}

/// The attempts at one call. They share an idempotency key, so a write commits at most once.
pub(crate) struct Attempts {
    policy: RetryPolicy,
    key: Option<AsciiMetadataValue>,
    made: u32,
    failovers: usize,
}

impl RetryPolicy {
    pub(crate) fn begin(&self) -> Attempts {
        // The idempotency key must be unique across all clients, so it cannot come from a seeded generator.
        #[allow(clippy::disallowed_methods)]
        let key = (self.retries > 0).then(|| uuid::Uuid::new_v4().simple().to_string().parse().ok()).flatten();
        Attempts { policy: self.clone(), key, made: 0, failovers: self.failovers.load(Relaxed) }
    }
}

impl Attempts {
    pub(crate) fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(key) = &self.key {
            request.metadata_mut().insert(KEY_HEADER, key.clone());
        }
        request
    }

    /// Fails over and sleeps if the call should be retried after `error`. Otherwise returns the error.
    pub(crate) async fn back_off(&mut self, error: ClientError) -> Result<(), ClientError> {
        if error.code() != Code::Unavailable || self.made >= self.policy.retries {
            return Err(error);
        }
        // When several calls fail on the same node, only the first moves the client on to the next node. If each call
        // did so, healthy nodes would be skipped.
        let _ =
            self.policy.failovers.compare_exchange(self.failovers, self.failovers.wrapping_add(1), Relaxed, Relaxed);
        tokio::time::sleep(self.policy.first_pause.saturating_mul(1 << self.made.min(20)).min(LONGEST_PAUSE)).await;
        (self.made, self.failovers) = (self.made + 1, self.policy.failovers.load(Relaxed));
        Ok(())
    }
}
