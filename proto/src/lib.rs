//! Backsight's gRPC protocol, and the JSON form of its plans.
//!
//! The messages and services are generated from the `.proto` files under `backsight/v1`: `service.proto` for clients,
//! `plan.proto` for plans, and `peer.proto` for calls between nodes. A *logseq* is a commit's sequence number, and a
//! *snapshot* is the state of the store as of one logseq.

pub mod flight;
pub mod json;
pub mod limits;

pub use generated::*;

#[allow(missing_docs, clippy::large_enum_variant)]
mod generated {
    tonic::include_proto!("backsight.v1");
}

/// The header that carries the idempotency key of a write.
pub const KEY_HEADER: &str = "idempotency-key";

/// The encoded descriptors of every proto file, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

impl SnapshotRef {
    /// The snapshot with this logseq.
    pub fn logseq(logseq: u64) -> Self {
        Self { value: Some(snapshot_ref::Value::Logseq(logseq)) }
    }

    /// The last commit at or before a time, in microseconds since 1970 UTC.
    pub fn time(micros: i64) -> Self {
        Self { value: Some(snapshot_ref::Value::TimeMicros(micros)) }
    }
}

impl TypeRef {
    /// Refers to an artifact or edge type by its numeric id, called its tag.
    pub fn tag(tag: u32) -> Self {
        Self { value: Some(type_ref::Value::Tag(tag)) }
    }

    /// Refers to an artifact or edge type by name. A name made only of digits is read as the type's numeric id (its
    /// tag).
    pub fn name(name: impl Into<String>) -> Self {
        Self { value: Some(type_ref::Value::Name(name.into())) }
    }
}

impl QueryRequest {
    /// A request to run one SQL statement.
    pub fn sql(text: impl Into<String>) -> Self {
        Self { query: Some(query_request::Query::Sql(Sql { text: text.into(), ..Sql::default() })), ..Self::default() }
    }
}

impl From<Plan> for QueryRequest {
    fn from(plan: Plan) -> Self {
        Self { query: Some(query_request::Query::Plan(plan)), ..Self::default() }
    }
}
