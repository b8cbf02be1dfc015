//! Tests through the public API, on real files and through Arrow IPC.

mod any_batch;
mod archives;
mod arrow_ipc;
mod content;
mod delimited;
mod exports;
mod files;
mod formats;
mod fuzz;
mod json;
mod json_lines;
mod json_tables;
mod layouts;
mod load_rules;
mod parquet;
mod picks;
mod spellings;
mod tables;
mod targets;
mod typed_attrs;
mod workbooks;
