//! Writes that go on while their caller makes the next object.

use std::collections::VecDeque;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::Result;

/// Writes of one caller that run at once.
const IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(crate) struct Puts(VecDeque<JoinHandle<Result<()>>>);

impl Puts {
    /// Starts a write once there is room for it, unless an earlier one has failed.
    pub(crate) async fn start(
        &mut self,
        runtime: &Handle,
        put: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        if let Some(oldest) = (self.0.len() == IN_FLIGHT).then(|| self.0.pop_front()).flatten() {
            oldest.await??;
        }
        self.0.push_back(runtime.spawn(put));
        Ok(())
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits for all, even after one has failed, so that none can land after its caller has cleaned up.
    pub(crate) async fn settle(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(put) = self.0.pop_front() {
            outcome = outcome.and(put.await.unwrap_or_else(|error| Err(error.into())));
        }
        outcome
    }
}
