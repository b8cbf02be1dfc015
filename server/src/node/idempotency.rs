//! Answers a write that comes again as it was answered when it landed.

use backsight_proto::KEY_HEADER;
use backsight_store::{Landed, Store, WriteKey};
use tonic::{Code, Request, Status};

use crate::error::status;

pub(super) fn parse_key(key: Option<&str>) -> Result<Option<WriteKey>, Status> {
    key.map(WriteKey::new).transpose().map_err(status)
}

pub(super) fn key_of<T>(request: &Request<T>) -> Result<Option<WriteKey>, Status> {
    parse_key(request.metadata().get(KEY_HEADER).map(|key| key.to_str().unwrap_or_default()))
}

/// Runs a write on a store that has its key. One that has landed is refused, by its key or by what it changed, and
/// `reply` then makes the answer that was lost.
pub(super) async fn write_once<T>(
    store: &Store,
    write: impl Future<Output = Result<T, Status>>,
    reply: impl FnOnce(Landed) -> T,
) -> Result<T, Status> {
    match write.await {
        Err(refusal) if matches!(refusal.code(), Code::AlreadyExists | Code::InvalidArgument | Code::NotFound) => {
            store.landed().await.map_err(status)?.map(reply).ok_or(refusal)
        }
        outcome => outcome,
    }
}
