//! What the process learns from the machine that it runs on: cores, memory, disk, open files and environment variables.

use std::num::NonZeroUsize;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// The bytes of memory that this process may use: the machine's, or its container's.
pub(crate) fn memory() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory).max(256 << 20)
}

/// The free bytes of the disk that holds the temporary folder, or `None` if that cannot be told.
pub(crate) fn free_temporary_space() -> Option<u64> {
    rustix::fs::statvfs(std::env::temp_dir()).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Raises the process's limit on open files as far as it may, and returns the limit.
pub(crate) fn raise_open_files() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If this is refused, the old limit stays.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// An environment variable. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
