//! Retries a call with exponential backoff, failing over to the next node if there are several.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use backsight_proto::query_request::Query;
use backsight_proto::{KEY_HEADER, QueryRequest};
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Request};

use crate::ClientError;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// How long a query must have run for a closed connection to suggest that the query crashed its node. Such a query is
/// not sent to another node. Neither is one whose connection is closed twice, however soon.
///
/// A statement that may commit always fails over after the first closed connection, because only a retry can tell
/// whether it committed.
pub(crate) fn suspect_after(request: &QueryRequest) -> Duration {
    match &request.query {
        Some(Query::Sql(sql)) if may_commit(&sql.text) => Duration::MAX,
        _ => Duration::from_secs(1),
    }
}

/// Whether a statement has a keyword that only a write has. Quoted text and names are passed over.
fn may_commit(sql: &str) -> bool {
    let is_verb = |word: &str| ["create", "into", "drop"].iter().any(|verb| verb.eq_ignore_ascii_case(word));
    let has_verb = |text: &str| text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').any(is_verb);
    // An apostrophe in a comment would hide the rest, so a statement with comments is searched whole.
    if sql.contains("--") || sql.contains("/*") {
        has_verb(sql)
    } else {
        sql.split(['\'', '"']).step_by(2).any(has_verb)
    }
}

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
    /// See [`suspect_after`]. `None` if the call runs no query.
    pub suspect_after: Option<Duration>,
    began: Instant,
    /// Whether a node has closed its connection during an earlier attempt.
    was_closed: bool,
    /// Set once the call is suspected of crashing a node. It is the error to return if the one further attempt on that
    /// node finds it unavailable.
    suspicion: Option<ClientError>,
}

impl RetryPolicy {
    pub(crate) fn begin(&self) -> Attempts {
        // The idempotency key must be unique across all clients, so it cannot come from a seeded generator.
        #[allow(clippy::disallowed_methods)]
        let key = (self.retries > 0).then(|| uuid::Uuid::new_v4().simple().to_string().parse().ok()).flatten();
        Attempts {
            policy: self.clone(),
            key,
            made: 0,
            failovers: self.failovers.load(Relaxed),
            suspect_after: None,
            began: Instant::now(),
            was_closed: false,
            suspicion: None,
        }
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

    /// Sleeps, and usually fails over, if the call should be retried after `error`. Otherwise returns the error.
    pub(crate) async fn back_off(&mut self, mut error: ClientError) -> Result<(), ClientError> {
        if error.code() != Code::Unavailable || self.made >= self.policy.retries {
            return Err(error);
        }
        if let Some(suspicion) = self.suspicion.take() {
            self.fail_over();
            return Err(suspicion);
        }
        if let ClientError::Lost { was_closed: true, cause, .. } = &mut error
            && let Some(suspect_after) = self.suspect_after
            && (std::mem::replace(&mut self.was_closed, true) || self.began.elapsed() >= suspect_after)
        {
            // Send the query once more, to the same node, in case only the connection was lost.
            cause.push_str("; the query may have ended that node, so it was sent to no other");
            let node = self.failovers;
            self.pause().await;
            self.suspicion = Some(error.clone());
            return if self.failovers == node { Ok(()) } else { Err(error) };
        }
        self.fail_over();
        self.pause().await;
        Ok(())
    }

    /// When several calls fail on the same node, only the first moves the client on to the next node. If each call did
    /// so, healthy nodes would be skipped.
    fn fail_over(&self) {
        let _ =
            self.policy.failovers.compare_exchange(self.failovers, self.failovers.wrapping_add(1), Relaxed, Relaxed);
    }

    async fn pause(&mut self) {
        tokio::time::sleep(self.policy.first_pause.saturating_mul(1 << self.made.min(20)).min(LONGEST_PAUSE)).await;
        self.made += 1;
        self.failovers = self.policy.failovers.load(Relaxed);
        self.began = Instant::now();
    }
}

#[test]
fn only_keywords_make_a_statement_a_write() {
    let writes =
        ["insert into t select 1", "-- it's new\nCREATE TABLE t (n INT)", "SELECT 'a' AS a INTO t", "DROP TABLE t"];
    assert!(writes.into_iter().all(may_commit));
    assert!(!may_commit("SELECT create_time, \"drop\" FROM t WHERE action = 'create'"));
}
