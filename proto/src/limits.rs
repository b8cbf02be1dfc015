//! The limits of the protocol.

/// Bytes of a plan, in either form.
pub const PLAN_BYTES: usize = 16 << 20;

/// Operators in a plan.
pub const PLAN_OPERATORS: usize = 1024;

/// Levels of nesting in a plan's JSON.
pub const PLAN_NESTING: usize = 64;

/// Bytes of a message to a node, unless the node is told otherwise.
pub const INBOUND_MESSAGE_BYTES: usize = 64 << 20;

/// Bytes of data in one streamed message: well under the 4 MiB that gRPC clients accept by default.
pub const STREAMED_BYTES: usize = 2 << 20;
