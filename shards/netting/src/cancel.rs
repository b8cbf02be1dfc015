//! Cooperative cancellation: long loops poll the caller's function, and stop when it returns true.

use crate::{NettingError, Result};

/// How many iterations of a tight loop run between checks for cancellation.
const STEPS_PER_POLL: usize = 1024;

/// Returns true once the caller wants netting to stop.
#[derive(Clone, Copy)]
pub(crate) struct Cancel<'a>(pub &'a (dyn Fn() -> bool + Sync));

impl Cancel<'_> {
    pub fn poll(self) -> Result<()> {
        if (self.0)() { Err(NettingError::Cancelled) } else { Ok(()) }
    }

    /// Polls only once every [`STEPS_PER_POLL`] steps. Use this in a loop whose iterations are too cheap to poll every
    /// time.
    pub fn poll_at(self, step: usize) -> Result<()> {
        if step % STEPS_PER_POLL == STEPS_PER_POLL - 1 { self.poll() } else { Ok(()) }
    }
}
