//! Making a call again, on the next node if there are several.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use backsight_proto::KEY_HEADER;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Request};

use crate::ClientError;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// How a client tries again. By default it does not.
#[derive(Clone, Default)]
pub(crate) struct RetryPolicy {
    pub retries: u32,
    pub first_pause: Duration,
    /// Counts the failures that made the client and its clones move on to the next node.
    pub failovers: Arc<AtomicUsize>,
}

/// The tries of one call. They share an idempotency key, so a write among them lands once.
pub(crate) struct Attempts {
    policy: RetryPolicy,
    key: Option<AsciiMetadataValue>,
    made: u32,
    failovers: usize,
}

impl RetryPolicy {
    pub(crate) fn begin(&self) -> Attempts {
        // A key must differ from that of every other client, so it cannot come from a seed.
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

    /// Returns, after a pause, if the call should be made again.
    pub(crate) async fn back_off(&mut self, error: ClientError) -> Result<(), ClientError> {
        if error.code() != Code::Unavailable || self.made >= self.policy.retries {
            return Err(error);
        }
        // Of all the calls that lose one node together, only the first moves on.
        let _ =
            self.policy.failovers.compare_exchange(self.failovers, self.failovers.wrapping_add(1), Relaxed, Relaxed);
        tokio::time::sleep(self.policy.first_pause.saturating_mul(1 << self.made.min(20)).min(LONGEST_PAUSE)).await;
        (self.made, self.failovers) = (self.made + 1, self.policy.failovers.load(Relaxed));
        Ok(())
    }
}
