//! The query threads. They are separate from those that serve I/O, so that computation does not delay it.
//!
//! There are two Tokio runtimes, each with a thread for each core. A query starts in the *foreground*, and moves to the
//! *background* once it has proved to be large. The operating system gives the background a lower priority. So a small
//! query neither queues behind the tasks of large ones, nor shares a core equally with them.

use std::cell::Cell;
use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

/// The stack size of a query thread. Polling a plan recurses through all its operators, and untouched pages of a stack
/// cost nothing.
pub const STACK_BYTES: usize = 256 << 20;

/// How much is added to the process's nice value for a background thread. When both want a core, a foreground thread
/// gets four fifths of it. With a much higher value, the machine's other programs would starve large queries.
const BACKGROUND_NICENESS: i32 = 6;

thread_local! {
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_background() -> bool {
    IS_BACKGROUND.get()
}

#[derive(Debug)]
pub(crate) struct Threads {
    pub foreground: Handle,
    pub background: Handle,
    runtimes: Vec<Runtime>,
}

impl Threads {
    /// Starts both runtimes. The background gets a lower priority only if `is_shared`: a node that serves a single
    /// command has no other users' queries to make way for.
    pub(crate) fn start(is_shared: bool) -> io::Result<Self> {
        let niceness = rustix::process::getpriority_process(None).unwrap_or(0) + BACKGROUND_NICENESS;
        let enter_background = move || {
            IS_BACKGROUND.set(true);
            // Only on Linux does a thread have a priority of its own. If it cannot be set, queries are only less fair.
            if is_shared && cfg!(target_os = "linux") {
                let _ = rustix::process::setpriority_process(None, niceness);
            }
        };
        let start = |builder: &mut Builder| builder.thread_stack_size(STACK_BYTES).enable_all().build();
        let foreground = start(Builder::new_multi_thread().thread_name("query"))?;
        let background =
            start(Builder::new_multi_thread().thread_name("background").on_thread_start(enter_background))?;
        Ok(Self {
            foreground: foreground.handle().clone(),
            background: background.handle().clone(),
            runtimes: vec![foreground, background],
        })
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // A plain drop of a runtime would block, which is not allowed if this value is dropped in an async task.
        self.runtimes.drain(..).for_each(Runtime::shutdown_background);
    }
}
