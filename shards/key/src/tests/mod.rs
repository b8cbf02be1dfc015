//! The laws of the format, checked through the public API.

mod golden;
mod model;
mod ordering;
mod ranges;
mod records;
mod refusals;
mod samples;
