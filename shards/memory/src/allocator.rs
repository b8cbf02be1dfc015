//! The global allocator. It is mimalloc, with a tag after each block that names the account which pays for the block.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

use crate::counters::{Tag, charge, credit};
use crate::resident::is_purge_due;

/// Make this the `#[global_allocator]`. With any other, every account stays empty.
pub struct Allocator;

/// The layout of a block of `size` bytes followed by its tag, or `None` if that is too large.
#[inline]
fn tagged(size: usize, align: usize) -> Option<Layout> {
    Some(Layout::from_size_align(size + size_of::<Tag>(), align).ok()?.pad_to_align())
}

/// Gives freed memory back to the system, if a new block of `size` bytes would otherwise make the process too large.
#[inline]
fn make_room(size: usize) {
    if is_purge_due(size) {
        // SAFETY: any thread may call this at any time, except from within mimalloc.
        unsafe { libmimalloc_sys::mi_collect(true) };
    }
}

/// Charges a new block to this thread's account, and records that in the block's tag. Null is passed through.
///
/// # Safety
///
/// `block` must be null, or allocated with the layout that [`tagged`] gives for `size`.
#[inline]
unsafe fn with_tag(block: *mut u8, size: usize) -> *mut u8 {
    if !block.is_null() {
        // SAFETY: the block has room for a tag after `size` bytes.
        unsafe { block.add(size).cast::<Tag>().write_unaligned(charge(size)) };
    }
    block
}

/// The tag of a block, and the layout with which mimalloc allocated the block.
///
/// # Safety
///
/// [`Allocator`] must have returned `block` for `layout`.
#[inline]
unsafe fn inspect(block: *mut u8, layout: Layout) -> (Tag, Layout) {
    // SAFETY: `with_tag` wrote the tag there, and `tagged` accepted this layout when the block was allocated.
    unsafe {
        (
            block.add(layout.size()).cast::<Tag>().read_unaligned(),
            tagged(layout.size(), layout.align()).unwrap_unchecked(),
        )
    }
}

// SAFETY: every block comes from mimalloc, with the alignment asked for and at least the size. It goes back with the
// layout that it was allocated with. Counting neither allocates nor panics.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(whole) = tagged(layout.size(), layout.align()) else { return std::ptr::null_mut() };
        make_room(layout.size());
        // SAFETY: `whole` is not empty, and is the layout that `with_tag` asks for.
        unsafe { with_tag(MiMalloc.alloc(whole), layout.size()) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(whole) = tagged(layout.size(), layout.align()) else { return std::ptr::null_mut() };
        make_room(layout.size());
        // SAFETY: as in `alloc`.
        unsafe { with_tag(MiMalloc.alloc_zeroed(whole), layout.size()) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got `block` from this allocator, for `layout`.
        unsafe {
            let (tag, whole) = inspect(block, layout);
            credit(tag, layout.size());
            MiMalloc.dealloc(block, whole);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Some(wanted) = tagged(size, layout.align()) else { return std::ptr::null_mut() };
        make_room(size);
        // SAFETY: the caller got `block` from this allocator, for `layout`. The new block has the layout `wanted`.
        unsafe {
            let (tag, whole) = inspect(block, layout);
            let moved = MiMalloc.realloc(block, whole, wanted.size());
            if !moved.is_null() {
                credit(tag, layout.size());
            }
            with_tag(moved, size)
        }
    }
}
