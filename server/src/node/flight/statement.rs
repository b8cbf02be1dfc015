//! Turns a Flight SQL statement into a ticket, and a ticket into rows.

use arrow::datatypes::SchemaRef;
use arrow_flight::FlightData;
use arrow_flight::sql::{Command, ProstMessageExt, TicketStatementQuery};
use backsight_planner::{Description, WriteAccess};
use backsight_proto::query_request::Query;
use backsight_proto::{QueryRequest, SnapshotRef, Sql};
use bytes::Bytes;
use futures::TryStreamExt;
use prost::Message;
use tonic::{Request, Response, Status};

use super::{Items, Reply, SNAPSHOT_HEADER, whole};
use crate::error::status;
use crate::node::{Node, Role, results, untrusted};
use crate::{ipc, values};

const UNORDERED_HEADER: &str = "backsight-unordered";

/// The caller's role, and the options that the call's headers set for each of its queries.
#[derive(Clone, Copy)]
pub(super) struct CallOptions {
    pub snapshot: Option<SnapshotRef>,
    unordered: bool,
    pub role: Role,
}

impl CallOptions {
    pub(super) fn parse<T>(request: &Request<T>) -> Result<Self, Status> {
        let metadata = request.metadata();
        let text = |name| metadata.get(name).map(|value| value.to_str().unwrap_or_default().trim());
        let wrong = |name, advice: &str| Status::invalid_argument(format!("header {name}: {advice}"));
        let snapshot = text(SNAPSHOT_HEADER).map(values::snapshot).transpose();
        let unordered = text(UNORDERED_HEADER).map_or(Ok(false), |text| text.to_ascii_lowercase().parse());
        Ok(Self {
            snapshot: snapshot.map_err(|advice| wrong(SNAPSHOT_HEADER, &advice))?,
            role: Role::of(request)?,
            unordered: unordered.map_err(|_| wrong(UNORDERED_HEADER, "give true or false"))?,
        })
    }

    pub(super) fn request(self, mut query: Query) -> QueryRequest {
        if let Query::Sql(sql) = &mut query {
            sql.unordered = self.unordered;
        }
        QueryRequest { query: Some(query), snapshot: self.snapshot, ..QueryRequest::default() }
    }
}

/// What a ticket holds: a query at its snapshot, or the outcome of a write.
#[derive(Clone, Message)]
pub(super) struct TicketContents {
    #[prost(message, optional, tag = "1")]
    pub query: Option<QueryRequest>,
    /// A unique name, by which another call can cancel the query.
    #[prost(string, tag = "2")]
    pub name: String,
    /// The result of a write, as an Arrow IPC stream.
    #[prost(bytes = "bytes", tag = "3")]
    outcome: Bytes,
}

impl TicketContents {
    pub(super) fn of(ticket: &TicketStatementQuery) -> Result<Self, Status> {
        Self::decode(ticket.statement_handle.clone()).map_err(|_| foreign("ticket"))
    }
}

fn foreign(what: &str) -> Status {
    Status::invalid_argument(format!("the {what} is damaged, or is not Backsight's"))
}

/// Decodes a prepared statement's handle into the statement and any parameters that were bound to it.
pub(super) fn prepared(handle: &Bytes) -> Result<Sql, Status> {
    Sql::decode(handle.clone()).map_err(|_| foreign("prepared statement"))
}

pub(super) fn unprepared(text: &str, transaction: Option<&Bytes>) -> Result<Sql, Status> {
    match transaction {
        Some(id) if !id.is_empty() => Err(no_transactions()),
        _ => Ok(Sql { text: text.to_owned(), ..Sql::default() }),
    }
}

pub(super) fn no_transactions() -> Status {
    Status::unimplemented("there are no transactions: each statement is one commit, so turn autocommit on")
}

/// The statement that a command asks to run, if it is that kind of command.
pub(super) fn sql_of(command: &Command) -> Result<Option<Sql>, Status> {
    match command {
        Command::CommandStatementQuery(query) => unprepared(&query.query, query.transaction_id.as_ref()).map(Some),
        Command::CommandPreparedStatementQuery(query) => prepared(&query.prepared_statement_handle).map(Some),
        _ => Ok(None),
    }
}

pub(super) async fn describe(node: &Node, request: QueryRequest) -> Result<Description, Status> {
    node.admission.admit_query(&request).await?.run(node.engine.describe(request)).await
}

/// Returns the schema of a statement's result, and a ticket for reading the result. A write is committed here, and its
/// ticket holds only the outcome, so redeeming the ticket twice does not repeat the write.
pub(super) async fn begin(node: &Node, role: Role, mut request: QueryRequest) -> Result<(SchemaRef, Bytes), Status> {
    let description = describe(node, request.clone()).await?;
    let contents = if description.is_write {
        role.require(Role::Write)?;
        let permit = node.admission.admit_query(&request).await?;
        let write = async {
            node.engine.execute(request, WriteAccess::Allowed(None)).await?.batches.try_collect::<Vec<_>>().await
        };
        let outcome = permit.run(write).await?;
        TicketContents { outcome: ipc::encode(&description.columns, &outcome)?, ..TicketContents::default() }
    } else {
        request.snapshot = Some(SnapshotRef::logseq(description.snapshot));
        TicketContents { query: Some(request), name: node.store.unique_name(), ..TicketContents::default() }
    };
    let ticket = TicketStatementQuery { statement_handle: contents.encode_to_vec().into() };
    Ok((description.columns, ticket.as_any().encode_to_vec().into()))
}

pub(super) async fn redeem(node: &Node, ticket: &TicketStatementQuery) -> Reply<Items<FlightData>> {
    match TicketContents::of(ticket)? {
        TicketContents { query: Some(mut request), name, .. } => {
            if let Some(Query::Sql(sql)) = &mut request.query {
                sql.read_only = true;
            }
            stream(node, request, Some(&name)).await
        }
        TicketContents { outcome, .. } => untrusted::decode(outcome, 2)
            .ok()
            .and_then(|mut batches| batches.pop())
            .map(whole)
            .ok_or_else(|| foreign("ticket")),
    }
}

/// Runs a query. If `name` is given, another call can cancel the query by that name.
pub(super) async fn stream(node: &Node, request: QueryRequest, name: Option<&str>) -> Reply<Items<FlightData>> {
    let stop = name.map(|name| node.cancellations.enter(name)).unwrap_or_default();
    let permit = node.admission.admit_query(&request).await?.until(stop);
    let answer = permit.run(node.engine.query(request)).await?;
    let mut response =
        Response::new(permit.stream(results::flight_data(answer.schema, answer.batches.map_err(status))));
    response.metadata_mut().insert(SNAPSHOT_HEADER, answer.header.snapshot.into());
    Ok(response)
}
