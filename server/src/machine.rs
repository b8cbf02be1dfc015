//! What the process learns from the machine that it runs on: cores, memory, disk, open files and environment variables.

use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// What a node may need beyond its cache and its memory for queries and jobs.
pub(crate) const OVERHEAD_BYTES: u64 = 512 << 20;

/// The bytes of memory that this process may use: the machine's, or less in a container or a systemd unit.
pub(crate) fn memory() -> u64 {
    static BYTES: LazyLock<u64> = LazyLock::new(|| {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let total = system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory);
        own_cgroup_limit().map_or(total, |limit| limit.min(total)).max(256 << 20)
    });
    *BYTES
}

/// The least limit on memory among this process's control group and those above it. `sysinfo` reads only the topmost.
fn own_cgroup_limit() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = Path::new("/sys/fs/cgroup").join(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    own.ancestors().filter_map(|group| fs::read_to_string(group.join("memory.max")).ok()?.trim().parse().ok()).min()
}

/// The default memory limit of the cache, of queries and of jobs: a quarter of the memory each. It is less on a small
/// machine, so that all three fit beside `OVERHEAD_BYTES`, but never under 32 MiB.
pub(crate) fn share_of_memory() -> usize {
    let memory = memory();
    let share = (memory / 4).min(memory.saturating_sub(OVERHEAD_BYTES) / 3).max(32 << 20);
    usize::try_from(share).unwrap_or(usize::MAX)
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
