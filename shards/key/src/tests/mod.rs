//! Checks the key format's guarantees, such as sort order and exact decoding, through the public API.

mod golden;
mod model;
mod ordering;
mod ranges;
mod records;
mod refusals;
mod samples;
