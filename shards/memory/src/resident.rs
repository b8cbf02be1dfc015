//! Keeps freed memory from taking the process past its bound.
//!
//! mimalloc keeps freed pages for a second before it *purges* them, which gives them back to the system. Reusing a page
//! is much faster than getting a new one. But a query can free gigabytes in that second, and the kernel counts them
//! against a container's limit. So the allocator purges at once while the process is near its bound.

use std::fs::File;
use std::io::Read;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Smaller blocks are not counted. They add up too slowly to matter within a second.
const LARGE_BLOCK_BYTES: usize = 32 << 10;

/// The resident size is read each time that this much has been allocated in large blocks.
const LOOK_EVERY_BYTES: usize = 8 << 20;

/// How far past the threshold the process must be to count as crowded.
const CROWDED_BYTES: usize = 32 << 20;

static THRESHOLD: AtomicUsize = AtomicUsize::new(usize::MAX);
static ALLOCATED_SINCE_LOOK: AtomicUsize = AtomicUsize::new(0);

/// From now on, freed memory goes back to the system before an allocation that would leave the process with more than
/// `bytes` resident. The program's own code is not counted. This has an effect only on Linux.
pub fn purge_above(bytes: usize) {
    THRESHOLD.store(bytes, Relaxed);
}

/// Whether the process is well past the threshold although it has been purging, so that the memory must be in use.
pub(crate) fn is_crowded() -> bool {
    resident_bytes().is_some_and(|resident| resident > THRESHOLD.load(Relaxed).saturating_add(CROWDED_BYTES))
}

/// Whether to purge before allocating a block of `size` bytes.
#[inline]
pub(crate) fn is_purge_due(size: usize) -> bool {
    size >= LARGE_BLOCK_BYTES && would_pass_threshold(size)
}

#[cold]
fn would_pass_threshold(size: usize) -> bool {
    if ALLOCATED_SINCE_LOOK.fetch_add(size, Relaxed).saturating_add(size) < LOOK_EVERY_BYTES {
        return false;
    }
    ALLOCATED_SINCE_LOOK.store(0, Relaxed);
    resident_bytes().is_some_and(|resident| resident.saturating_add(size) > THRESHOLD.load(Relaxed))
}

/// The process's resident memory, without mapped files. This is called inside the allocator, so it must not allocate.
pub(crate) fn resident_bytes() -> Option<usize> {
    let mut status = [0; 4096];
    let length = File::open("/proc/self/status").ok()?.read(&mut status).ok()?;
    let line = status[..length].split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"RssAnon:"))?;
    let kibibytes: usize = str::from_utf8(line).ok()?.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes << 10)
}
