//! Tests the gRPC services on a node's port, as a third-party client sees them.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow_flight::Ticket;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::flight_service_client::FlightServiceClient;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::load_request::Step;
use backsight_proto::*;
use futures::{TryStreamExt, stream};
use serde_json::{Value, json};
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::harness::{Calls, Cluster, Shape, assert_mentions, plan, request};

/// A plain channel. Clients on it keep gRPC's defaults, and so refuse a message of more than 4 MiB.
async fn channel(cluster: &Cluster) -> Channel {
    Channel::from_shared(format!("http://{}", cluster.addresses[0])).unwrap().connect().await.unwrap()
}

async fn do_get(cluster: &Cluster, ticket: impl ToString) -> Result<FlightRecordBatchStream, Status> {
    let data = FlightServiceClient::new(channel(cluster).await).do_get(Ticket::new(ticket.to_string())).await?;
    Ok(FlightRecordBatchStream::new_from_flight_data(data.into_inner().err_into()))
}

fn scan() -> Value {
    plan(json!([{"op_type": "SegmentScan"}]))
}

#[tokio::test(flavor = "multi_thread")]
async fn wide_rows_stream_out_in_messages_that_any_client_accepts() {
    let cluster = Cluster::start(Shape::new(4, 2)).await;
    // A run of wide rows among narrow rows would produce an oversized message if batches were split by average row
    // size.
    let filling = |id| if (100..112).contains(&id) { ".".repeat((1 << 20) - 20) } else { String::new() };
    cluster.client(0).commit((100..600).map(|id| json!({"id": id, "filling": filling(id)}))).await;
    let expected = cluster.client(0).rows(request(scan())).await.unwrap();

    let batches: Vec<_> = do_get(&cluster, scan()).await.unwrap().try_collect().await.unwrap();
    let whole = |batches: &[RecordBatch]| arrow::compute::concat_batches(&expected.schema, batches).unwrap();
    assert!(expected.count() == 500 && whole(&batches) == whole(&expected.batches));

    let parts = BacksightServiceClient::new(channel(&cluster).await).query(request(scan())).await.unwrap();
    let last = parts.into_inner().try_collect::<Vec<_>>().await.unwrap().pop().unwrap();
    assert_eq!(last.part, Some(query_response::Part::Trailer(QueryTrailer { rows: 500, cursor: None })));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_flight_result_has_a_schema() {
    let cluster = Cluster::start(Shape::new(2, 2)).await;
    let mut batches = do_get(&cluster, scan()).await.unwrap();
    assert!(batches.try_next().await.unwrap().is_none());
    assert_eq!(batches.schema(), Some(&cluster.client(0).rows(request(scan())).await.unwrap().schema));
}

#[tokio::test(flavor = "multi_thread")]
async fn health_and_reflection_share_the_port() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let mut health = HealthClient::new(channel(&cluster).await);
    for service in ["", "backsight.v1.BacksightService"] {
        let answer = health.check(HealthCheckRequest { service: service.into() }).await.unwrap();
        assert_eq!(answer.get_ref().status(), ServingStatus::Serving);
    }

    let mut reflection = ServerReflectionClient::new(channel(&cluster).await);
    let mut ask = async |question| {
        let question = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
        let answers = reflection.server_reflection_info(stream::iter([question])).await.unwrap();
        answers.into_inner().message().await.unwrap().unwrap().message_response.unwrap()
    };
    let MessageResponse::ListServicesResponse(list) = ask(MessageRequest::ListServices(String::new())).await else {
        panic!("the answer is no list");
    };
    assert!(list.service.iter().any(|service| service.name == "backsight.v1.BacksightService"));
    for service in list.service {
        let file = ask(MessageRequest::FileContainingSymbol(service.name)).await;
        assert!(matches!(file, MessageResponse::FileDescriptorResponse(_)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mistake_has_the_status_code_that_fits() {
    let cluster = Cluster::start(Shape::new(8, 3)).await;
    let client = cluster.client(0);
    client.commit((0..50).map(|id| json!({"id": id}))).await;
    let code = async |request| client.rows(request).await.unwrap_err().code();
    assert_eq!(code(QueryRequest::default()).await, Code::InvalidArgument);
    assert_eq!(code(QueryRequest { page_size: Some(0), ..request(scan()) }).await, Code::InvalidArgument);
    assert_eq!(code(QueryRequest { cursor: Some("x".into()), ..request(scan()) }).await, Code::InvalidArgument);
    assert_eq!(
        code(QueryRequest { snapshot: Some(SnapshotRef::logseq(u64::MAX)), ..request(scan()) }).await,
        Code::NotFound
    );
    let from_the_future = Operator { op_id: Some(1), op_type: 1, source: 99, ..Operator::default() };
    let from_the_future = Plan { plan_version: Some(1), operators: vec![from_the_future], ..Plan::default() };
    assert_eq!(code(from_the_future.into()).await, Code::InvalidArgument);
    // The plan fails on one row. For two of the three coordinators, that row is on another node.
    let fails = plan(json!([{"op_type": "SegmentScan", "projections": ["1 / artifact_id::int"]}]));
    for client in &cluster.clients {
        assert_eq!(client.rows(request(&fails)).await.unwrap_err().code(), Code::InvalidArgument);
    }

    assert_eq!(client.get("nobody", None).await.err().unwrap().code(), Code::NotFound);
    assert_eq!(client.drop_index("none").await.unwrap_err().code(), Code::NotFound);
    let index = CreateIndexRequest { name: "i".into(), r#type: "1".into(), on: "n:int".into(), unique: false };
    client.create_index(index.clone()).await.unwrap();
    assert_eq!(client.create_index(index).await.unwrap_err().code(), Code::AlreadyExists);
    assert_eq!(client.create_index(CreateIndexRequest::default()).await.unwrap_err().code(), Code::InvalidArgument);

    assert_eq!(do_get(&cluster, "{").await.unwrap_err().code(), Code::InvalidArgument);
    let failure = do_get(&cluster, fails).await.unwrap().try_collect::<Vec<_>>().await.unwrap_err();
    assert_eq!(Status::from(failure).code(), Code::InvalidArgument);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_commits_only_if_it_is_whole_and_ends_with_finish() {
    let cluster = Cluster::start(Shape::new(2, 1)).await;
    let batch = RecordBatch::try_from_iter([("id", Arc::new(StringArray::from(vec!["a"])) as _)]).unwrap();
    let mut writer = arrow::ipc::writer::StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    let bytes = writer.into_inner().unwrap();
    let rows = |bytes: &[u8]| Step::Rows(LoadRows { arrow_ipc: bytes.to_vec().into(), ..LoadRows::default() });
    let start = || Step::Start(LoadStart::default());
    let finish = || Step::Finish(LoadFinish {});
    let piece = Step::Content(LoadContent { name: "half".into(), ..LoadContent::default() });

    let mut client = BacksightServiceClient::new(channel(&cluster).await);
    let mut load = async |steps: Vec<Step>| {
        let requests: Vec<_> = steps.into_iter().map(|step| LoadRequest { step: Some(step) }).collect();
        client.load(stream::iter(requests)).await
    };
    for (steps, problem) in [
        (vec![start(), rows(&bytes)], "without `finish`"),
        (vec![rows(&bytes), finish()], "`start`"),
        (vec![start(), rows(&bytes), start(), finish()], "`start`"),
        (vec![start(), rows(&bytes), piece, finish()], "half"),
        (vec![start(), rows(&bytes), rows(&bytes[..bytes.len() - 20]), finish()], "Arrow IPC"),
        (vec![start(), rows(b"id\na\n"), finish()], "Arrow IPC"),
    ] {
        let status = load(steps).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
        assert_mentions(status.message(), &[problem]);
    }
    let mut abandoned = cluster.client(0).load(LoadStart::default());
    abandoned.batch(&batch).await.unwrap();
    drop(abandoned);
    assert_eq!(load(vec![start(), rows(&bytes), finish()]).await.unwrap().get_ref().logseq, 1);
}
