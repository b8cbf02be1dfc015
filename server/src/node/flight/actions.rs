//! `DoAction`: preparing a statement, and cancelling one.

use arrow::datatypes::Schema;
use arrow_flight::sql::{
    ActionCancelQueryResult, ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Command,
    ProstMessageExt,
};
use arrow_flight::{Action, ActionType, CancelFlightInfoRequest, CancelFlightInfoResult, CancelStatus, FlightInfo};
use backsight_proto::query_request::Query;
use prost::Message;
use tonic::Status;

use super::statement::{self, Claim, Headers};
use super::{command, encode_schema, unsupported};
use crate::node::Node;

const PREPARE: &str = "CreatePreparedStatement";
const CLOSE: &str = "ClosePreparedStatement";
const CANCEL: &str = "CancelFlightInfo";
const CANCEL_QUERY: &str = "CancelQuery";

pub(super) fn list() -> [ActionType; 4] {
    [
        (PREPARE, "Checks a statement, and gives its columns, its parameters and a handle that any node takes."),
        (CLOSE, "Does nothing, since no node keeps a prepared statement."),
        (CANCEL, "Stops the reading of a FlightInfo's ticket on this node."),
        (CANCEL_QUERY, "The older form of CancelFlightInfo."),
    ]
    .map(|(name, description)| ActionType { r#type: name.to_owned(), description: description.to_owned() })
}

/// The body of an action's result, if it has one.
pub(super) async fn act(node: &Node, headers: Headers, action: Action) -> Result<Option<Vec<u8>>, Status> {
    let malformed = |error| Status::invalid_argument(format!("{}: {error}", action.r#type));
    Ok(Some(match action.r#type.as_str() {
        CLOSE => return Ok(None),
        CANCEL => {
            let info = CancelFlightInfoRequest::decode(action.body.clone()).map_err(malformed)?.info;
            CancelFlightInfoResult::new(cancel(node, &info.unwrap_or_default())?).encode_to_vec()
        }
        PREPARE | CANCEL_QUERY => match command(&action.body)? {
            Command::ActionCreatePreparedStatementRequest(request) => {
                prepare(node, headers, &request).await?.as_any().encode_to_vec()
            }
            Command::ActionCancelQueryRequest(request) => {
                // The two kinds of result number their outcomes alike.
                let result = cancel(node, &FlightInfo::decode(request.info).map_err(malformed)?)?.into();
                ActionCancelQueryResult { result }.as_any().encode_to_vec()
            }
            other => return Err(unsupported(&other)),
        },
        "BeginTransaction" | "EndTransaction" | "BeginSavepoint" | "EndSavepoint" => {
            return Err(statement::no_transactions());
        }
        other => return Err(Status::unimplemented(format!("there is no action `{other:.100}`"))),
    }))
}

async fn prepare(
    node: &Node,
    headers: Headers,
    request: &ActionCreatePreparedStatementRequest,
) -> Result<ActionCreatePreparedStatementResult, Status> {
    let sql = statement::unprepared(&request.query, request.transaction_id.as_ref())?;
    let prepared_statement_handle = sql.encode_to_vec().into();
    let description = statement::describe(node, headers.request(Query::Sql(sql))).await?;
    // By having no columns, JDBC tells an update from a query.
    let none = Schema::empty();
    Ok(ActionCreatePreparedStatementResult {
        prepared_statement_handle,
        dataset_schema: encode_schema(if description.is_write { &none } else { &description.columns })?,
        parameter_schema: encode_schema(&description.parameters)?,
    })
}

fn cancel(node: &Node, info: &FlightInfo) -> Result<CancelStatus, Status> {
    let ticket = info.endpoint.first().and_then(|endpoint| endpoint.ticket.as_ref());
    let ticket = ticket.ok_or_else(|| Status::invalid_argument("the FlightInfo to cancel has no ticket"))?;
    let Command::TicketStatementQuery(ticket) = command(&ticket.ticket)? else {
        return Ok(CancelStatus::NotCancellable);
    };
    Ok(match Claim::of(&ticket)? {
        Claim { query: None, .. } => CancelStatus::NotCancellable,
        Claim { name, .. } => {
            node.running.cancel(&name);
            CancelStatus::Cancelled
        }
    })
}
