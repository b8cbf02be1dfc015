//! The messages that a [`Client`](crate::Client) takes and returns.
//!
//! Later versions may add fields and variants. So build a message with `..Default::default()`, destructure one with
//! `..`, and end a `match` on an enum with `_`.

pub use backsight_proto::{
    Aggregate, AggregateFunction, Bound, ColumnMapping, Commit, CompactResponse, Constraints, CreateIndexRequest,
    CreateIndexResponse, Diff, Direction, DropIndexResponse, Emit, ExpireResponse, ExplainResponse, ExplainedStep,
    ImportMode, ImportResponse, ImportStart, Index, LineageEvent, LoadOpenLineageResponse, LoadResponse, LoadStart,
    NodeStatus, Operator, OperatorType, Plan, PlanEdge, QueryHeader, QueryRequest, Scalar, ShardStatus, SnapshotRef,
    SortKey, Source, Sql, StatusResponse, StepRun, TypeRef, UpgradeResponse, VerifyResponse, Without, query_request,
    scalar, snapshot_ref, type_ref,
};

/// The messages of jobs.
pub mod flight {
    pub use backsight_proto::flight::{
        JobError, JobInput, JobOutput, JobRequest, JobState, JobStatus, Reading, Uploaded,
    };
}

/// The JSON form of a plan.
pub mod json {
    pub use backsight_proto::json::{JsonError, parse_plan, plan_to_json};
}
