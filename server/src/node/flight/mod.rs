//! Arrow Flight and Flight SQL, on the node's one port.
//!
//! Nodes keep no state for a statement. Its handle and its ticket contain the whole statement, so the client's next
//! call can go to any node.
//!
//! In Flight a client first gets a *ticket* for a query, and then *redeems* the ticket with `DoGet` to read the rows.

mod actions;
mod cancellations;
mod jobs;
mod json_commands;
mod metadata;
mod put;
mod server_info;
mod statement;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest,
    HandshakeResponse, IpcMessage, PollInfo, PutResult, SchemaAsIpc, SchemaResult, Ticket,
};
use backsight_proto::query_request::Query;
use bytes::Bytes;
pub(super) use cancellations::Cancellations;
use futures::StreamExt;
use futures::stream;
use prost::Message;
use statement::CallOptions;
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status, Streaming};

use super::{Items, Node, Reply, guard, results};
use crate::error::status;

/// In a request this header pins the snapshot. In a response it says which snapshot was read.
const SNAPSHOT_HEADER: &str = "backsight-snapshot";

fn command(bytes: &[u8]) -> Result<Command, Status> {
    let command = Any::decode(bytes).ok().and_then(|any| Command::try_from(any).ok());
    command.ok_or_else(|| Status::invalid_argument("that is neither a plan's JSON nor a Flight SQL command"))
}

fn unsupported(command: &Command) -> Status {
    let name = command.type_url().rsplit('.').next().unwrap_or_default();
    Status::unimplemented(format!("this call does not take {name:.100}"))
}

/// The ticket as a plan's JSON, or `None` if the ticket is a Flight SQL command.
fn plan_json(ticket: &[u8]) -> Option<&str> {
    // The first byte cannot tell the two apart: an encoded command starts with a line feed, and JSON may too.
    let is_command = Any::decode(ticket).is_ok_and(|any| any.type_url.starts_with("type.googleapis.com/"));
    str::from_utf8(ticket).ok().filter(|_| !is_command)
}

fn encode_schema(schema: &Schema) -> Result<Bytes, Status> {
    Ok(IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default())).map_err(status)?.0)
}

/// A `FlightInfo` with one endpoint. The endpoint has no location, so clients read it over their current connection.
fn info(descriptor: FlightDescriptor, schema: &Schema, ticket: Bytes) -> Result<FlightInfo, Status> {
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket));
    let info = FlightInfo::new().with_descriptor(descriptor).with_endpoint(endpoint).with_ordered(true);
    Ok(FlightInfo { schema: encode_schema(schema)?, ..info })
}

fn only<T: Send + 'static>(item: T) -> Items<T> {
    stream::iter([Ok(item)]).boxed()
}

fn whole(batch: RecordBatch) -> Response<Items<FlightData>> {
    Response::new(results::flight_data(batch.schema(), stream::iter([Ok(batch)])).boxed())
}

#[tonic::async_trait]
impl FlightService for Node {
    type HandshakeStream = Items<HandshakeResponse>;
    type ListFlightsStream = Items<FlightInfo>;
    type DoGetStream = Items<FlightData>;
    type DoPutStream = Items<PutResult>;
    type DoExchangeStream = Items<FlightData>;
    type DoActionStream = Items<arrow_flight::Result>;
    type ListActionsStream = Items<ActionType>;

    /// Returns the caller's password, which the guard has already checked, as the bearer token. A node with no tokens
    /// returns a dummy token, because client tools expect the handshake to return a token.
    async fn handshake(&self, request: Request<Streaming<HandshakeRequest>>) -> Reply<Self::HandshakeStream> {
        let secret = request.metadata().get("authorization").and_then(|header| guard::secret(header.as_bytes()));
        let bearer = [b"Bearer ", secret.as_deref().filter(|_| self.tokens.is_some()).unwrap_or(b"anonymous")].concat();
        let mut bearer =
            MetadataValue::try_from(bearer).map_err(|_| Status::unauthenticated("the token is malformed"))?;
        bearer.set_sensitive(true);
        let mut response = Response::new(only(HandshakeResponse::default()));
        response.metadata_mut().insert("authorization", bearer);
        Ok(response)
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        let call = CallOptions::parse(&request)?;
        let descriptor = request.into_inner();
        if jobs::is_job(&descriptor) {
            return Ok(Response::new(jobs::poll(self, descriptor).await?.info.unwrap_or_default()));
        }
        let command = command(&descriptor.cmd)?;
        let (schema, ticket) = match statement::sql_of(&command)? {
            Some(sql) => statement::begin(self, call.role, call.request(Query::Sql(sql))).await?,
            None => (metadata::answer(self, command, call).await?.schema(), descriptor.cmd.clone()),
        };
        info(descriptor, &schema, ticket).map(Response::new)
    }

    /// Reports a job's progress. A query is reported as complete as soon as it is planned, because its rows are
    /// computed only when they are read.
    async fn poll_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<PollInfo> {
        if jobs::is_job(request.get_ref()) {
            return jobs::poll(self, request.into_inner()).await.map(Response::new);
        }
        let info = FlightService::get_flight_info(self, request).await?;
        Ok(info.map(|info| PollInfo { info: Some(info), progress: Some(1.0), ..PollInfo::default() }))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        let call = CallOptions::parse(&request)?;
        let command = command(&request.get_ref().cmd)?;
        let schema = match statement::sql_of(&command)? {
            Some(sql) => statement::describe(self, call.request(Query::Sql(sql))).await?.columns,
            None => metadata::answer(self, command, call).await?.schema(),
        };
        Ok(Response::new(SchemaResult { schema: encode_schema(&schema)? }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Reply<Self::DoGetStream> {
        let call = CallOptions::parse(&request)?;
        let ticket = request.into_inner().ticket;
        if let Some(output) = jobs::redeem(self, &ticket).await? {
            return Ok(Response::new(output));
        }
        if let Some(json) = plan_json(&ticket) {
            return statement::stream(self, call.request(Query::PlanJson(json.to_owned())), None).await;
        }
        match command(&ticket)? {
            Command::TicketStatementQuery(ticket) => statement::redeem(self, &ticket).await,
            other => metadata::answer(self, other, call).await.map(whole),
        }
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Reply<Self::DoPutStream> {
        let app_metadata = put::put(self, CallOptions::parse(&request)?, request.into_inner()).await?.into();
        Ok(Response::new(only(PutResult { app_metadata })))
    }

    async fn do_action(&self, request: Request<Action>) -> Reply<Self::DoActionStream> {
        let bodies = actions::act(self, CallOptions::parse(&request)?, request.into_inner()).await?;
        Ok(Response::new(stream::iter(bodies).map(|body| Ok(arrow_flight::Result::new(body))).boxed()))
    }

    async fn list_actions(&self, _: Request<Empty>) -> Reply<Self::ListActionsStream> {
        Ok(Response::new(stream::iter(actions::list()).map(Ok).boxed()))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> Reply<Self::ListFlightsStream> {
        Ok(Response::new(stream::empty().boxed()))
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> Reply<Self::DoExchangeStream> {
        Err(Status::unimplemented("DoExchange is not supported"))
    }
}
