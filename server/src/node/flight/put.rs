//! `DoPut`: parameters, updates and bulk ingest.

use std::panic::AssertUnwindSafe;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use arrow_flight::FlightData;
use arrow_flight::decode::{DecodedFlightData, DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::sql::{
    Command, CommandStatementIngest, DoPutPreparedStatementResult, DoPutUpdateResult, TableExistsOption,
    TableNotExistOption,
};
use backsight_planner::{CATALOG, Ingest, Ingested, PUBLIC, WriteAccess, find_table};
use backsight_proto::Sql;
use backsight_proto::query_request::Query;
use backsight_store::table::Mode;
use futures::{StreamExt, TryStreamExt, future, stream};
use prost::Message;
use tonic::{Status, Streaming};

use super::statement::{self, CallOptions};
use super::{Items, command, json_commands, unsupported};
use crate::error::status;
use crate::ipc;
use crate::node::{Node, Role, untrusted};

/// Runs the command in the first message, and returns the result's metadata.
pub(super) async fn put(node: &Node, call: CallOptions, mut data: Streaming<FlightData>) -> Result<Vec<u8>, Status> {
    let first = data.message().await?.ok_or_else(|| {
        Status::invalid_argument("the call is empty; to ingest no rows, ADBC needs a batch that has none")
    })?;
    let descriptor = first.flight_descriptor.as_ref();
    let cmd = descriptor.ok_or_else(|| Status::invalid_argument("DoPut begins with a descriptor"))?.cmd.clone();
    let batches = batches(first, data);
    if cmd.starts_with(b"{") {
        call.role.require(Role::Write)?;
        let _permit = node.writes.admit().await?;
        return json_commands::put(node, &cmd, batches).await;
    }
    let record_count = match command(&cmd)? {
        Command::CommandPreparedStatementQuery(query) => {
            let sql = bind(node, statement::prepared(&query.prepared_statement_handle)?, batches).await?;
            let prepared_statement_handle = Some(sql.encode_to_vec().into());
            return Ok(DoPutPreparedStatementResult { prepared_statement_handle }.encode_to_vec());
        }
        Command::CommandPreparedStatementUpdate(update) => {
            let sql = bind(node, statement::prepared(&update.prepared_statement_handle)?, batches).await?;
            run_update(node, call, sql).await?
        }
        Command::CommandStatementUpdate(update) => {
            run_update(node, call, statement::unprepared(&update.query, update.transaction_id.as_ref())?).await?
        }
        Command::CommandStatementIngest(command) => {
            call.role.require(Role::Write)?;
            let _permit = node.writes.admit().await?;
            ingest(node, &command, batches).await?
        }
        other => return Err(unsupported(&other)),
    };
    Ok(DoPutUpdateResult { record_count }.encode_to_vec())
}

/// Decodes the batches of a call. The first batch has no rows, and only carries the schema.
fn batches(first: FlightData, rest: Streaming<FlightData>) -> Items<RecordBatch> {
    let data = stream::iter([Ok(first)]).chain(rest).try_filter(|data| future::ready(!data.data_header.is_empty()));
    let refuse = |problem| Status::invalid_argument(format!("the rows are not Arrow that a node takes: {problem}"));
    let data = data.and_then(move |data| {
        future::ready(untrusted::check_header(&data.data_header, untrusted::ROW_VALUES).map(|_| data).map_err(refuse))
    });
    let decoded = AssertUnwindSafe(FlightDataDecoder::new(data.map_err(FlightError::from))).catch_unwind();
    let batch = move |decoded: std::thread::Result<Result<DecodedFlightData, FlightError>>| {
        future::ready(match decoded.map(|decoded| decoded.map(|decoded| decoded.payload)) {
            Ok(Ok(DecodedPayload::None)) => None,
            Ok(Ok(DecodedPayload::Schema(schema))) => Some(Ok(RecordBatch::new_empty(schema))),
            Ok(Ok(DecodedPayload::RecordBatch(batch))) => {
                Some(untrusted::check_size(&batch).map(|()| batch).map_err(refuse))
            }
            Ok(Err(FlightError::Tonic(status))) => Some(Err(*status)),
            Ok(Err(error)) => Some(Err(Status::invalid_argument(format!("the rows are not Arrow: {error}")))),
            Err(_) => Some(Err(Status::invalid_argument("the rows are not Arrow: they are malformed"))),
        })
    };
    // If a client cancels, its stream ends normally, as if it were complete. The server drops the call only at the next
    // await, so yield here to let that happen before the partial data is committed.
    let wait = stream::once(tokio::task::yield_now()).filter_map(|()| future::ready(None));
    decoded.filter_map(batch).chain(wait).boxed()
}

async fn bind(node: &Node, sql: Sql, mut batches: Items<RecordBatch>) -> Result<Sql, Status> {
    let mut all = Vec::new();
    let mut bytes = 0;
    while let Some(batch) = batches.try_next().await? {
        bytes += ipc::batch_bytes(&batch);
        if bytes > node.limits.message_bytes {
            return Err(Status::invalid_argument(
                "the parameters are larger than a message may be (--max-message); use bulk ingest",
            ));
        }
        all.push(batch);
    }
    match all.first().map(RecordBatch::schema) {
        Some(schema) if all.iter().any(|batch| batch.schema() != schema) => {
            Err(Status::invalid_argument("the parameters change their types partway"))
        }
        Some(schema) => Ok(Sql { parameters: ipc::encode(&schema, &all)?, ..sql }),
        None => Ok(sql),
    }
}

/// Runs a statement, and returns how many rows it added. A statement that only reads is run to completion, and
/// returns 0.
async fn run_update(node: &Node, call: CallOptions, sql: Sql) -> Result<i64, Status> {
    let request = call.request(Query::Sql(sql));
    let writing = if call.role >= Role::Write { WriteAccess::Allowed(None) } else { WriteAccess::Denied };
    let permit = node.admission.admit_query(&request).await?;
    let update = async {
        let is_write = node.engine.describe(request.clone()).await?.is_write;
        let added = |total, batch: RecordBatch| {
            let count =
                batch.columns().first().filter(|_| is_write).and_then(|count| count.as_primitive_opt::<Int64Type>());
            future::ok(total + count.map_or(0, |count| count.values().iter().sum()))
        };
        node.engine.execute(request, writing).await?.batches.try_fold(0, added).await
    };
    permit.run(update).await
}

async fn ingest(node: &Node, command: &CommandStatementIngest, batches: Items<RecordBatch>) -> Result<i64, Status> {
    let is_other = |given: &Option<String>, own| given.as_ref().is_some_and(|given| !given.is_empty() && given != own);
    if command.temporary || is_other(&command.catalog, CATALOG) || is_other(&command.schema, PUBLIC) {
        return Err(Status::invalid_argument(format!("tables are in `{CATALOG}.{PUBLIC}`, and none is temporary")));
    }
    if command.transaction_id.as_ref().is_some_and(|id| !id.is_empty()) {
        return Err(statement::no_transactions());
    }
    let options = command.table_definition_options.unwrap_or_default();
    let mode = match (options.if_not_exist(), options.if_exists()) {
        (TableNotExistOption::Create, TableExistsOption::Fail) => Mode::Create,
        (TableNotExistOption::Create, TableExistsOption::Append) => Mode::CreateOrAppend,
        (TableNotExistOption::Create, TableExistsOption::Replace) => Mode::Replace,
        (TableNotExistOption::Fail, TableExistsOption::Append) => Mode::Append,
        (TableNotExistOption::Fail, TableExistsOption::Replace) => {
            find_table(&node.store.latest().await.map_err(status)?, &command.table).map_err(status)?;
            Mode::Replace
        }
        _ => return Err(Status::invalid_argument("an ingest creates, appends, replaces, or creates or appends")),
    };
    let ingest = Ingest::begin(&node.store, &command.table, mode, "Ingest").await.map_err(status)?;
    Ok(write_all(ingest, batches).await?.rows.cast_signed())
}

/// Commits the rows of a call to a table.
pub(super) async fn write_all(mut ingest: Ingest, mut batches: Items<RecordBatch>) -> Result<Ingested, Status> {
    let mut before = 0;
    while let Some(batch) = batches.try_next().await? {
        ingest.write(&batch, "the rows", |row| format!("row {}", before + row + 1)).await.map_err(status)?;
        before += batch.num_rows();
    }
    ingest.commit().await.map_err(status)
}
