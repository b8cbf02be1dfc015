//! Lineage on its way in from pipelines, and on its way out to people. Nothing here does I/O.

pub mod events;
pub mod picture;
