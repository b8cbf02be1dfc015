use std::hint::black_box;
use std::time::Duration;

use super::*;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const MIB: usize = 1 << 20;

fn allocate(account: &Account, bytes: usize) -> Vec<u8> {
    let _entered = account.enter();
    black_box(vec![0; bytes])
}

#[test]
fn a_block_is_credited_to_its_account_wherever_it_is_freed() {
    let budget = Budget::new(usize::MAX);
    let (maker, other) = (budget.open(), budget.open());
    let blocks: Vec<_> = (1..=1000).map(|bytes| allocate(&maker, bytes)).collect();
    assert_eq!((maker.bytes(), budget.used()), (500_500, 500_500));

    let free = || {
        let _entered = other.enter();
        drop(blocks);
    };
    std::thread::scope(|scope| scope.spawn(free).join().unwrap());
    assert_eq!(budget.used(), 0);
}

#[test]
fn a_block_that_grows_keeps_its_bytes_and_its_alignment() {
    #[derive(Clone, Copy)]
    #[repr(align(128))]
    struct Aligned(usize);

    let account = Budget::new(usize::MAX).open();
    let entered = account.enter();
    let mut items = Vec::new();
    for number in 0..10_000 {
        items.push(Aligned(number));
        assert!(items.as_ptr().is_aligned());
    }
    drop(entered);
    assert!(items.iter().map(|item| item.0).eq(0..10_000));
    assert_eq!(account.bytes(), items.capacity() * 128);
}

#[test]
fn a_block_that_outlives_its_account_is_credited_to_no_later_one() {
    let budget = Budget::new(usize::MAX);
    let old = allocate(&budget.open(), MIB);
    let later = budget.open();
    let _held = allocate(&later, 2 * MIB);
    drop(old);
    assert_eq!(later.bytes(), 2 * MIB);
}

#[test]
fn a_cache_is_filled_at_nobodys_cost() {
    let account = Budget::new(MIB).open();
    let _entered = account.enter();
    let _cached = unaccounted(|| black_box(vec![0_u8; 8 * MIB]));
    assert_eq!(account.check(), Ok(()));
    let _own = black_box(vec![0_u8; 8 * MIB]);
    assert_eq!(account.check(), Err(Stop::OverBudget));
}

#[test]
fn the_largest_account_is_stopped_even_if_a_small_one_crosses_the_limit() {
    let budget = Budget::new(10 * MIB);
    let (large, small) = (budget.open(), budget.open());
    let _held = allocate(&large, 9 * MIB);
    assert_eq!(large.check(), Ok(()));
    let _held = allocate(&small, 2 * MIB);
    assert_eq!((small.check(), large.check()), (Ok(()), Err(Stop::OverBudget)));
    assert!(large.stopped().is_cancelled());
}

#[test]
fn an_account_that_has_long_been_parked_is_stopped_before_a_larger_one() {
    let budget = Budget::new(10 * MIB);
    let (working, idle) = (budget.open(), budget.open());
    let _held = allocate(&idle, 3 * MIB);
    let _parked = idle.park();
    std::thread::sleep(Duration::from_millis(600));
    let _held = allocate(&working, 8 * MIB);
    assert_eq!((working.check(), idle.check()), (Ok(()), Err(Stop::Evicted)));
}

#[test]
fn asking_for_more_than_the_whole_budget_stops_nobody() {
    let budget = Budget::new(10 * MIB);
    let (asker, other) = (budget.open(), budget.open());
    let _held = allocate(&other, 5 * MIB);
    assert_eq!(asker.check_room(usize::MAX), Err(Stop::OverBudget));
    assert_eq!((asker.check_room(4 * MIB), other.check()), (Ok(()), Ok(())));
}

#[cfg(target_os = "linux")]
#[test]
fn freed_memory_is_not_kept_above_the_threshold() {
    purge_above(100 * MIB);
    // Each block is larger than the one before, and so cannot take its place.
    for size in (10..20).map(|step| step * 8 * MIB) {
        let block = black_box(vec![1_u8; size]);
        let fence = black_box(vec![1_u8; MIB]);
        let resident = resident::resident_bytes().unwrap();
        assert!((size..size + 70 * MIB).contains(&resident), "{} MiB for {}", resident / MIB, size / MIB);
        drop(block);
        std::mem::forget(fence);
    }
}
