//! Blocking work, spread over the machine's cores.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZeroUsize::get));

/// Maps `items` in order, on several threads if the work is `large`, and stops at the first error.
///
/// Each call starts its own threads. `work` may wait for the object store, so with a shared pool one slow request could
/// hold up every other call.
pub fn in_parallel<T: Sync, R: Send, E: Send>(
    large: bool,
    items: &[T],
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    if !large || items.len() < 2 {
        return items.iter().map(work).collect();
    }
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let mut done = Vec::new();
        loop {
            let at = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(at) else { return done };
            done.push((at, work(item).inspect_err(|_| next.store(items.len(), Ordering::Relaxed))));
        }
    };
    let mut done = thread::scope(|scope| {
        // If no thread can be started, the calling thread does all the work.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
        let others: Vec<_> = (1..items.len().min(*CORES)).filter_map(spawn).collect();
        let mut done = take_turns();
        for other in others {
            done.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        done
    });
    done.sort_by_key(|(at, _)| *at);
    done.into_iter().map(|(_, outcome)| outcome).collect()
}
