//! Turns the panics that libraries raise on damaged files into errors.

use std::cell::Cell;
use std::error::Error;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

pub(super) type Failure = Box<dyn Error>;

thread_local! {
    static CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, and returns its error or its panic as text. After either, the caller must drop whatever `work` was
/// changing.
pub(super) fn contain<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, String> {
    // Silence the panic hook during `work`. It runs before unwinding, and would print a crash report for a mere bad
    // file.
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !CONTAINED.get() {
                report(info);
            }
        }));
    });

    let outer = CONTAINED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    CONTAINED.set(outer);
    match outcome {
        Ok(result) => result.map_err(|failure| failure.to_string()),
        Err(_) => Err("its parts contradict each other".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panic_becomes_an_error_and_later_ones_are_reported_again() {
        assert!(contain::<()>(|| panic!("index out of bounds")).is_err());
        assert!(!CONTAINED.get());
    }
}
