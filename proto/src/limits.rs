//! The limits of the protocol.

/// The maximum size of a plan in bytes, as JSON or as protobuf.
pub const PLAN_BYTES: usize = 16 << 20;

/// The maximum number of operators in a plan.
pub const PLAN_OPERATORS: usize = 1024;

/// The maximum depth of nesting in a plan's JSON.
pub const PLAN_NESTING: usize = 64;

/// The default limit on the size of a message to a node, in bytes.
pub const INBOUND_MESSAGE_BYTES: usize = 64 << 20;

/// The maximum bytes of data in one streamed message. This is well under the 4 MiB that gRPC clients accept by default.
pub const STREAMED_BYTES: usize = 2 << 20;
