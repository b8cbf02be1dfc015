//! `DoAction`: preparing and cancelling statements, and submitting, listing and cancelling jobs.

use arrow::datatypes::Schema;
use arrow_flight::sql::{
    ActionCancelQueryResult, ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Command,
    ProstMessageExt,
};
use arrow_flight::{Action, ActionType, CancelFlightInfoRequest, CancelFlightInfoResult, CancelStatus, FlightInfo};
use backsight_proto::flight::{CANCEL_JOB, JobId, JobState, JobStatus, LIST_JOBS, SUBMIT_JOB};
use backsight_proto::query_request::Query;
use prost::Message;
use serde_json::json;
use tonic::Status;

use super::jobs::is_job;
use super::statement::{self, CallOptions, TicketContents};
use super::{command, encode_schema, unsupported};
use crate::node::{Node, Role};

const PREPARE: &str = "CreatePreparedStatement";
const CLOSE: &str = "ClosePreparedStatement";
const CANCEL: &str = "CancelFlightInfo";
const CANCEL_QUERY: &str = "CancelQuery";

pub(super) fn list() -> [ActionType; 7] {
    [
        (SUBMIT_JOB, "Starts a job, and gives its status."),
        (LIST_JOBS, "Gives the status of each running or finished job."),
        (CANCEL_JOB, "Stops a job wherever it runs, and gives its status."),
        (PREPARE, "Checks a statement, and gives its columns, its parameters and a handle that any node takes."),
        (CLOSE, "Does nothing, since no node keeps a prepared statement."),
        (CANCEL, "Stops a FlightInfo's job, or the reading of its ticket on this node."),
        (CANCEL_QUERY, "The older form of CancelFlightInfo."),
    ]
    .map(|(name, description)| ActionType { r#type: name.to_owned(), description: description.to_owned() })
}

/// Runs an action, and returns the body of each result.
pub(super) async fn act(node: &Node, call: CallOptions, action: Action) -> Result<Vec<Vec<u8>>, Status> {
    let malformed = |error| Status::invalid_argument(format!("{}: {error}", action.r#type));
    let not_json = |error| Status::invalid_argument(format!("{}: {error}", action.r#type));
    if [SUBMIT_JOB, CANCEL_JOB].contains(&action.r#type.as_str()) {
        call.role.require(Role::Write)?;
    }
    let body = |job: JobStatus| json!(job).to_string().into_bytes();
    Ok(vec![match action.r#type.as_str() {
        SUBMIT_JOB => body(node.jobs.submit(serde_json::from_slice(&action.body).map_err(not_json)?).await?),
        LIST_JOBS => return Ok(node.jobs.list("").await?.into_iter().map(body).collect()),
        CANCEL_JOB => {
            body(node.jobs.cancel(&serde_json::from_slice::<JobId>(&action.body).map_err(not_json)?.id).await?)
        }
        CLOSE => return Ok(Vec::new()),
        CANCEL => {
            let info = CancelFlightInfoRequest::decode(action.body.clone()).map_err(malformed)?.info;
            CancelFlightInfoResult::new(cancel(node, call.role, &info.unwrap_or_default()).await?).encode_to_vec()
        }
        PREPARE | CANCEL_QUERY => match command(&action.body)? {
            Command::ActionCreatePreparedStatementRequest(request) => {
                prepare(node, call, &request).await?.as_any().encode_to_vec()
            }
            Command::ActionCancelQueryRequest(request) => {
                // `CancelStatus` and the older `CancelResult` use the same numbers.
                let result =
                    cancel(node, call.role, &FlightInfo::decode(request.info).map_err(malformed)?).await?.into();
                ActionCancelQueryResult { result }.as_any().encode_to_vec()
            }
            other => return Err(unsupported(&other)),
        },
        "BeginTransaction" | "EndTransaction" | "BeginSavepoint" | "EndSavepoint" => {
            return Err(statement::no_transactions());
        }
        other => return Err(Status::unimplemented(format!("there is no action `{other:.100}`"))),
    }])
}

async fn prepare(
    node: &Node,
    call: CallOptions,
    request: &ActionCreatePreparedStatementRequest,
) -> Result<ActionCreatePreparedStatementResult, Status> {
    let sql = statement::unprepared(&request.query, request.transaction_id.as_ref())?;
    let prepared_statement_handle = sql.encode_to_vec().into();
    let description = statement::describe(node, call.request(Query::Sql(sql))).await?;
    // JDBC treats a statement as an update if it has no result columns, and as a query otherwise. So report no columns
    // for a write.
    let none = Schema::empty();
    Ok(ActionCreatePreparedStatementResult {
        prepared_statement_handle,
        dataset_schema: encode_schema(if description.is_write { &none } else { &description.columns })?,
        parameter_schema: encode_schema(&description.parameters)?,
    })
}

async fn cancel(node: &Node, role: Role, info: &FlightInfo) -> Result<CancelStatus, Status> {
    if let Some(id) =
        info.flight_descriptor.iter().filter(|descriptor| is_job(descriptor)).find_map(|job| job.path.get(1))
    {
        role.require(Role::Write)?;
        return Ok(match node.jobs.cancel(id).await?.state {
            JobState::Cancelled => CancelStatus::Cancelled,
            JobState::Running => CancelStatus::Cancelling,
            JobState::Done | JobState::Failed => CancelStatus::NotCancellable,
        });
    }
    let ticket = info.endpoint.first().and_then(|endpoint| endpoint.ticket.as_ref());
    let ticket = ticket.ok_or_else(|| Status::invalid_argument("the FlightInfo to cancel has no ticket"))?;
    let Command::TicketStatementQuery(ticket) = command(&ticket.ticket)? else {
        return Ok(CancelStatus::NotCancellable);
    };
    Ok(match TicketContents::of(&ticket)? {
        TicketContents { query: None, .. } => CancelStatus::NotCancellable,
        TicketContents { name, .. } => {
            node.cancellations.cancel(&name);
            CancelStatus::Cancelled
        }
    })
}
