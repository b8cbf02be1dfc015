//! A bounded queue of background puts, so that a writer can build the next object while earlier ones are stored.

use std::collections::VecDeque;

use tokio::task::JoinHandle;

use crate::Result;

/// The most puts that one caller runs at once.
const IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(crate) struct Puts(VecDeque<JoinHandle<Result<()>>>);

impl Puts {
    /// Starts a put once there is room for it, unless an earlier one has failed.
    pub(crate) async fn start(&mut self, spawn: impl FnOnce() -> JoinHandle<Result<()>>) -> Result<()> {
        if let Some(oldest) = (self.0.len() == IN_FLIGHT).then(|| self.0.pop_front()).flatten() {
            oldest.await??;
        }
        self.0.push_back(spawn());
        Ok(())
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits until all have succeeded, or one has failed.
    pub(crate) async fn finish(&mut self) -> Result<()> {
        while let Some(put) = self.0.pop_front() {
            put.await??;
        }
        Ok(())
    }
}
