//! The packer's tests. Most simulate a fetcher in memory, and read back every snapshot of the store.

mod adding;
mod faults;
mod faulty;
mod packing;
mod parser;
mod polls;
mod raw;
mod world;
