//! Limits on input files, and the size of chunks.

/// The most bytes in an id, a role or a type name.
pub const MAX_NAME_BYTES: usize = 4 << 10;

/// The most bytes in one record's attrs, as canonical JSON.
pub const MAX_ATTRS_BYTES: usize = 1 << 20;

/// The deepest nesting of objects and arrays in attrs, counting the outermost object.
pub const MAX_JSON_DEPTH: usize = 64;

/// The most columns in a text file, or keys in one JSON line.
pub const MAX_COLUMNS: usize = 16_384;

/// The most bytes in one line, unless the options set another limit.
pub const DEFAULT_MAX_LINE_BYTES: usize = 16 << 20;

/// The upper bound on the line limit that the options may set. Arrow addresses a column's text with 31 bits.
pub const LINE_BYTES_CEILING: usize = 1 << 30;

/// The most rows in a chunk.
pub const CHUNK_ROWS: usize = 65_536;

/// The approximate limit on a chunk's bytes, both in memory and as Arrow IPC. A chunk of one row may be larger.
pub const CHUNK_BYTES: usize = 8 << 20;

/// The bytes that each column adds to a chunk in Arrow IPC besides its name and cells: its schema entry, the
/// descriptions of its buffers, and their padding.
pub(crate) const COLUMN_OVERHEAD_BYTES: usize = 384;

/// The most bytes that one compressed Parquet, Arrow or xlsx file may expand to in the temporary folder.
pub const MAX_UNPACKED_BYTES: u64 = 16 << 30;

/// The most bytes in one record batch of Arrow IPC. A batch is held whole in memory while it is cut into chunks.
pub const MAX_ARROW_BATCH_BYTES: u64 = 4 << 30;

/// The most values in one record batch of Arrow IPC, summed over its columns.
pub const MAX_ARROW_BATCH_VALUES: u64 = 1 << 28;

/// The deepest nesting of a Parquet schema. Each list or map counts as two levels.
pub const MAX_PARQUET_DEPTH: usize = 2 * MAX_JSON_DEPTH;

/// The most bytes that a workbook's zip entries other than its sheets may decompress to. This is lower than
/// `MAX_WORKBOOK_BYTES`, because the shared strings and styles are held wholly in memory.
pub const MAX_WORKBOOK_SHARED_BYTES: u64 = 512 << 20;

/// The most bytes that all of a workbook's zip entries together may decompress to.
pub const MAX_WORKBOOK_BYTES: u64 = 4 << 30;
