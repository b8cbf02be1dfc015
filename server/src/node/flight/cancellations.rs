//! A cancellation token for each ticket that this node is streaming, so that a second call can cancel the query.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub(in crate::node) struct Cancellations(Mutex<BTreeMap<String, Weak<CancellationToken>>>);

impl Cancellations {
    /// Returns the cancellation token for the query called `name`, and creates it if needed. The token stays registered
    /// for as long as any caller holds it.
    pub(super) fn enter(&self, name: &str) -> Arc<CancellationToken> {
        let mut cancellations = self.0.lock();
        cancellations.retain(|_, token| token.strong_count() > 0);
        let token = cancellations.get(name).and_then(Weak::upgrade).unwrap_or_default();
        cancellations.insert(name.to_owned(), Arc::downgrade(&token));
        token
    }

    pub(super) fn cancel(&self, name: &str) {
        if let Some(token) = self.0.lock().remove(name).and_then(|token| token.upgrade()) {
            token.cancel();
        }
    }
}
