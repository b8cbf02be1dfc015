//! The calls that the Flight SQL JDBC driver makes, over a socket. It prepares every statement.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Schema, UInt32Type};
use arrow::util::display::array_value_to_string;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::client::FlightSqlServiceClient;
use arrow_flight::sql::*;
use arrow_flight::{
    CancelFlightInfoRequest, CancelStatus, FlightClient, FlightData, FlightDescriptor, FlightInfo, IpcMessage,
};
use backsight::node::Limits;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use prost::Message;
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{Cluster, Shape};

type Sql = FlightSqlServiceClient<Channel>;

async fn channel(cluster: &Cluster, node: usize) -> Channel {
    Channel::from_shared(format!("http://{}", cluster.addresses[node])).unwrap().connect().await.unwrap()
}

/// Reads a result, which must have the schema that its `FlightInfo` gave.
async fn read(client: &mut Sql, info: FlightInfo) -> RecordBatch {
    let endpoint = info.endpoint.iter().exactly_one().unwrap().clone();
    assert!(endpoint.location.is_empty());
    let mut stream = client.do_get(endpoint.ticket.unwrap()).await.unwrap();
    let batches: Vec<_> = (&mut stream).try_collect().await.unwrap();
    assert_eq!(**stream.schema().unwrap(), info.try_decode_schema().unwrap());
    arrow::compute::concat_batches(stream.schema().unwrap(), &batches).unwrap()
}

fn column(batch: &RecordBatch, name: &str) -> Vec<String> {
    (0..batch.num_rows()).map(|row| array_value_to_string(&batch[name], row).unwrap()).collect()
}

fn numbers(values: &[i64]) -> RecordBatch {
    RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from(values.to_vec())) as ArrayRef)]).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_prepares_updates_and_queries_and_any_node_takes_its_tickets() {
    let cluster = Cluster::start(Shape::new(4, 2)).await;
    let mut client = Sql::new(channel(&cluster, 0).await);
    let mut other = Sql::new(channel(&cluster, 1).await);
    client.handshake("user", "password").await.unwrap();
    assert!(client.token().is_some());

    let mut create = client.prepare("CREATE TABLE t (n BIGINT)".into(), None).await.unwrap();
    assert!(create.dataset_schema().unwrap().fields().is_empty(), "an update has no columns");
    assert_eq!(create.execute_update().await.unwrap(), 0);
    create.close().await.unwrap();
    assert_eq!(client.execute_update("INSERT INTO t VALUES (3), (1), (2)".into(), None).await.unwrap(), 3);

    let mut select = client.prepare("SELECT n, n::text AS text FROM t WHERE n > ?".into(), None).await.unwrap();
    let types = |schema: &Schema| schema.fields().iter().map(|field| field.data_type().clone()).collect_vec();
    assert_eq!(types(select.parameter_schema().unwrap()), [DataType::Int64]);
    assert_eq!(types(select.dataset_schema().unwrap()), [DataType::Int64, DataType::Utf8]);
    select.set_parameters(numbers(&[1])).unwrap();
    let before = select.execute().await.unwrap();

    let insert = client.execute("INSERT INTO t VALUES (9)".into(), None).await.unwrap();
    for _ in 0..2 {
        assert_eq!(column(&read(&mut other, insert.clone()).await, "logseq"), ["3"]);
    }
    assert_eq!(column(&read(&mut other, before).await, "n"), ["3", "2"], "a ticket keeps its snapshot");
    select.set_parameters(numbers(&[2])).unwrap();
    assert_eq!(column(&read(&mut client, select.execute().await.unwrap()).await, "n"), ["3", "9"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn database_metadata_has_an_answer_for_each_call() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let mut client = Sql::new(channel(&cluster, 0).await);
    let mut reader = Sql::new(channel(&cluster, 0).await);

    let info = read(&mut reader, client.get_sql_info(Vec::new()).await.unwrap()).await;
    let names = info["info_name"].as_primitive::<UInt32Type>().values();
    let value = |name: SqlInfo| column(&info, "value")[names.iter().position(|at| *at == name as u32).unwrap()].clone();
    assert_eq!(value(SqlInfo::FlightSqlServerReadOnly), "{bool_value=false}");
    assert_eq!(value(SqlInfo::SqlIdentifierQuoteChar), "{string_value=\"}");

    assert_eq!(column(&read(&mut reader, client.get_catalogs().await.unwrap()).await, "catalog_name"), ["backsight"]);
    let schemas = read(&mut reader, client.get_db_schemas(CommandGetDbSchemas::default()).await.unwrap()).await;
    assert_eq!(column(&schemas, "db_schema_name"), ["indexes", "information_schema", "public"]);
    assert_eq!(column(&read(&mut reader, client.get_table_types().await.unwrap()).await, "table_type"), ["TABLE"]);

    let edges = CommandGetTables {
        table_name_filter_pattern: Some("edge%".into()),
        table_types: vec!["TABLE".into(), "VIEW".into()],
        include_schema: true,
        ..CommandGetTables::default()
    };
    let tables = read(&mut reader, client.get_tables(edges).await.unwrap()).await;
    assert_eq!(column(&tables, "table_name"), ["edge_versions", "edges"]);
    let columns = Schema::try_from(IpcMessage(tables["table_schema"].as_binary::<i32>().value(1).to_vec().into()));
    assert_eq!(columns.unwrap().field(0).metadata()["ARROW:FLIGHT:SQL:TYPE_NAME"], "BIGINT");

    let decimal = CommandGetXdbcTypeInfo { data_type: Some(XdbcDataType::XdbcDecimal as i32) };
    assert_eq!(
        column(&read(&mut reader, client.get_xdbc_type_info(decimal).await.unwrap()).await, "type_name"),
        ["DECIMAL"]
    );
    let keys = [
        client.get_primary_keys(CommandGetPrimaryKeys::default()).await,
        client.get_imported_keys(CommandGetImportedKeys::default()).await,
        client.get_exported_keys(CommandGetExportedKeys::default()).await,
        client.get_cross_reference(CommandGetCrossReference::default()).await,
    ];
    for (info, columns) in keys.into_iter().zip([6, 13, 13, 13]) {
        let keys = read(&mut reader, info.unwrap()).await;
        assert_eq!((keys.num_rows(), keys.num_columns()), (0, columns));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelling_a_flight_ends_its_stream_and_frees_its_turn() {
    let limits = Limits { running_queries: 1, ..Limits::default() };
    let cluster = Cluster::start(Shape { limits, ..Shape::new(1, 1) }).await;
    let mut client = Sql::new(channel(&cluster, 0).await);
    let info = client.execute("SELECT sum(value % 7) FROM range(1000000000000000)".into(), None).await.unwrap();
    let stream = client.do_get(info.endpoint[0].ticket.clone().unwrap()).await.unwrap();

    let cancelled =
        FlightClient::new(channel(&cluster, 0).await).cancel_flight_info(CancelFlightInfoRequest::new(info)).await;
    assert_eq!(cancelled.unwrap().status(), CancelStatus::Cancelled);
    let ended = stream.try_collect::<Vec<_>>().await;
    assert!(matches!(&ended, Err(FlightError::Tonic(status)) if status.code() == Code::Cancelled), "{ended:?}");
    let next = client.execute("SELECT 1 AS n".into(), None).await.unwrap();
    assert_eq!(column(&read(&mut client, next).await, "n"), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_ingest_that_is_malformed_commits_nothing() {
    let cluster = Cluster::start(Shape::new(1, 1)).await;
    let options = TableDefinitionOptions {
        if_not_exist: TableNotExistOption::Create.into(),
        if_exists: TableExistsOption::Fail.into(),
    };
    let command =
        CommandStatementIngest { table: "t".into(), table_definition_options: Some(options), ..<_>::default() };
    let encoder = FlightDataEncoderBuilder::new()
        .with_flight_descriptor(Some(FlightDescriptor::new_cmd(command.as_any().encode_to_vec())));
    let whole: Vec<_> = encoder.build(stream::iter([Ok(numbers(&[1, 2, 3]))])).try_collect().await.unwrap();
    let mut client = FlightServiceClient::new(channel(&cluster, 0).await);
    for torn in [
        FlightData { data_body: whole[1].data_body.slice(..4), ..whole[1].clone() },
        FlightData { data_header: whole[1].data_header.slice(..9), ..whole[1].clone() },
    ] {
        let put = client.do_put(stream::iter(whole.clone()).chain(stream::iter([torn]))).await;
        assert_eq!(put.unwrap_err().code(), Code::InvalidArgument);
    }
    assert_eq!(cluster.client(0).status().await.unwrap().logseq, 0);
}
