//! Small requests that expand to a huge size. Each must be refused with a message that names the limit, and the node
//! must neither use much memory nor crash.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, DictionaryArray, Int8Array, Int64Array, NullArray, RecordBatch, RunArray, StringArray};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_flight::FlightDescriptor;
use arrow_flight::encode::{DictionaryHandling, FlightDataEncoderBuilder};
use arrow_flight::flight_service_client::FlightServiceClient;
use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::load_request::Step;
use backsight_proto::query_request::Query;
use backsight_proto::{LoadRequest, LoadRows, LoadStart, QueryRequest, Sql};
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::{TryStreamExt, stream};
use serde_json::json;
use tonic::Code;

use crate::harness::{Folder, Server, assert_mentions, memory};

/// The most memory that a node may use, in MiB. Expanding any of these requests would take many times as much.
const CAP: u64 = 600;

#[track_caller]
fn assert_unharmed(folder: &Folder, server: &Server) {
    assert!(folder.json(&format!("log --server {}", server.address)).is_empty());
    let peak = memory(server.id(), "VmHWM").unwrap_or(0);
    assert!(peak < CAP, "{peak} MiB");
}

#[tokio::test(flavor = "multi_thread")]
async fn arrow_that_would_expand_hugely_is_refused_wherever_a_node_takes_arrow() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let address = format!("http://{}", server.address);
    let channel = tonic::transport::Channel::from_shared(address).unwrap().connect().await.unwrap();
    let service = BacksightServiceClient::new(channel.clone());
    let flight = FlightServiceClient::new(channel);
    let long = Arc::new(StringArray::from(vec![".".repeat(1 << 20)]));
    let zstd = IpcWriteOptions::default().try_with_compression(Some(CompressionType::ZSTD)).unwrap();
    let cases: [(ArrayRef, _, _); 4] = [
        (long.clone(), zstd, "compressed"),
        (Arc::new(NullArray::new(1 << 27)), IpcWriteOptions::default(), "values"),
        (
            Arc::new(DictionaryArray::new(Int8Array::from(vec![0; 1 << 16]), long.clone())),
            IpcWriteOptions::default(),
            "1 GiB",
        ),
        (
            Arc::new(RunArray::try_new(&Int64Array::from(vec![1 << 16]), &*long).unwrap()),
            IpcWriteOptions::default(),
            "1 GiB",
        ),
    ];
    for (column, options, phrase) in cases {
        let batch = RecordBatch::try_from_iter_with_nullable([("id", column, true)]).unwrap();
        let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
        writer.write(&batch).unwrap();
        let ipc = bytes::Bytes::from(writer.into_inner().unwrap());

        let steps =
            [Step::Start(LoadStart::default()), Step::Rows(LoadRows { arrow_ipc: ipc.clone(), ..LoadRows::default() })];
        let load =
            service.clone().load(stream::iter(steps.map(|step| LoadRequest { step: Some(step) }))).await.map(drop);
        let sql = Some(Query::Sql(Sql { text: "SELECT $1".into(), parameters: ipc, ..Sql::default() }));
        let query = service.clone().query(QueryRequest { query: sql, ..QueryRequest::default() }).await.map(drop);
        let command =
            FlightDescriptor::new_cmd(json!({"import": {"table": "t", "rows": batch.num_rows()}}).to_string());
        let encoder =
            FlightDataEncoderBuilder::new().with_options(options).with_dictionary_handling(DictionaryHandling::Resend);
        let data = encoder
            .with_max_flight_data_size(usize::MAX)
            .with_flight_descriptor(Some(command))
            .build(stream::iter([Ok(batch)]));
        let put = flight.clone().do_put(stream::iter(data.try_collect::<Vec<_>>().await.unwrap())).await.map(drop);
        for refusal in [load, query, put].map(Result::unwrap_err) {
            assert_eq!(refusal.code(), Code::InvalidArgument, "{refusal}");
            assert_mentions(refusal.message(), &[phrase]);
        }
    }
    assert_unharmed(&folder, &server);
}

#[test]
fn a_file_that_unpacks_to_an_endless_line_is_refused_by_every_command() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let gzip = |bytes: &[u8]| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
    };
    // The file is ten megabytes, and decompresses to ten gigabytes.
    folder.write_bytes("bomb.csv.gz", &[gzip(b"id,amount\n"), gzip(&[b'7'; 1 << 20]).repeat(10_000)].concat());
    folder.write(
        "plan.json",
        json!({"columns": [{"name": "amount", "kind": "amount"}], "primary": "amount", "root": {"op": "exact"}}),
    );
    for line in [
        "load bomb.csv.gz",
        "import t bomb.csv.gz",
        "net bomb.csv.gz --plan plan.json --name n",
        "oppset index --oppsets bomb.csv.gz --orders bomb.csv.gz --name n",
    ] {
        folder.refused(&format!("{line} --server {}", server.address), &["bomb.csv.gz, line 2", "--max-line"]);
    }
    assert_unharmed(&folder, &server);
}

#[test]
fn sql_that_would_make_a_huge_value_is_refused() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let long = "repeat('a', 1000000)";
    for value in [
        "repeat('a', 100000000000)".to_owned(),
        "lpad('a', 2000000000)".to_owned(),
        "range(0, 100000000000)".to_owned(),
        format!("replace({long}, 'a', {long})"),
        format!("regexp_replace({long}, 'a', {long}, 'g')"),
        format!("array_to_string(range(0, 1000000), {long})"),
    ] {
        folder.write("bomb.sql", format!("SELECT {value}"));
        folder.refused(&format!("sql -f bomb.sql --server {}", server.address), &["at most 1 GiB"]);
    }
    assert_unharmed(&folder, &server);
}
