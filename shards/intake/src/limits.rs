//! Limits on input files, and the size of chunks.

/// Bytes of an id, a role or a type name.
pub const MAX_NAME_BYTES: usize = 4 << 10;

/// Bytes of one record's attrs, in canonical text.
pub const MAX_ATTRS_BYTES: usize = 1 << 20;

/// Levels of objects and arrays in attrs, counting the outermost object.
pub const MAX_JSON_DEPTH: usize = 64;

/// Columns of a text file, or keys of one JSON line.
pub const MAX_COLUMNS: usize = 16_384;

/// Bytes of one line, unless the options say otherwise.
pub const DEFAULT_MAX_LINE_BYTES: usize = 16 << 20;

/// The upper bound on the line limit that the options may set. Arrow addresses a column's text with 31 bits.
pub const LINE_BYTES_CEILING: usize = 1 << 30;

/// Rows of a chunk.
pub const CHUNK_ROWS: usize = 65_536;

/// Approximate bytes of a chunk, both in memory and as Arrow IPC. A chunk of one row may be larger.
pub const CHUNK_BYTES: usize = 8 << 20;

/// The bytes that each column adds to a chunk in Arrow IPC besides its name and cells: its schema entry, the
/// descriptions of its buffers, and their padding.
pub(crate) const COLUMN_OVERHEAD_BYTES: usize = 384;

/// Bytes written to the temporary folder for one compressed Parquet, Arrow or xlsx file.
pub const MAX_UNPACKED_BYTES: u64 = 16 << 30;

/// Bytes of one record batch of Arrow IPC, which is held whole while it is cut into chunks.
pub const MAX_ARROW_BATCH_BYTES: u64 = 4 << 30;

/// Values of one record batch of Arrow IPC, over all of its columns.
pub const MAX_ARROW_BATCH_VALUES: u64 = 1 << 28;

/// Nesting levels of a Parquet schema. Each list or map counts as two levels.
pub const MAX_PARQUET_DEPTH: usize = 2 * MAX_JSON_DEPTH;

/// Decompressed bytes of a workbook's zip entries other than its sheets. This limit is lower because the shared strings
/// and styles are held wholly in memory.
pub const MAX_WORKBOOK_SHARED_BYTES: u64 = 512 << 20;

/// Decompressed bytes of all of a workbook's zip entries.
pub const MAX_WORKBOOK_BYTES: u64 = 4 << 30;
