//! The server's input and output of lineage: [`events`] turns pipelines' OpenLineage events into artifacts and edges,
//! and [`picture`] draws a node's lineage for people. The crate does no I/O.

pub mod events;
pub mod picture;
