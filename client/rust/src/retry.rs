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
pub(crate) struct Policy {
    pub retries: u32,
    pub first_pause: Duration,
    /// Counts the failures that made the client and its clones move on to the next node.
    pub moves: Arc<AtomicUsize>,
}

/// The tries of one call. They share an idempotency key, so a write among them lands once.
pub(crate) struct Tries {
    policy: Policy,
    key: Option<AsciiMetadataValue>,
    made: u32,
    moves: usize,
}

impl Policy {
    pub(crate) fn begin(&self) -> Tries {
        // A key must differ from that of every other client, so it cannot come from a seed.
        #[allow(clippy::disallowed_methods)]
        let key = (self.retries > 0).then(|| uuid::Uuid::new_v4().simple().to_string().parse().ok()).flatten();
        Tries { policy: self.clone(), key, made: 0, moves: self.moves.load(Relaxed) }
    }
}

impl Tries {
    pub(crate) fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(key) = &self.key {
            request.metadata_mut().insert(KEY_HEADER, key.clone());
        }
        request
    }

    /// Returns, after a pause, if the call should be made again.
    pub(crate) async fn recover(&mut self, error: ClientError) -> Result<(), ClientError> {
        if error.code() != Code::Unavailable || self.made >= self.policy.retries {
            return Err(error);
        }
        // Of all the calls that lose one node together, only the first moves on.
        let _ = self.policy.moves.compare_exchange(self.moves, self.moves.wrapping_add(1), Relaxed, Relaxed);
        tokio::time::sleep(self.policy.first_pause.saturating_mul(1 << self.made.min(20)).min(LONGEST_PAUSE)).await;
        (self.made, self.moves) = (self.made + 1, self.policy.moves.load(Relaxed));
        Ok(())
    }
}
