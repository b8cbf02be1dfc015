//! Traces, metrics, logs and probes, as an operator's tools see them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::routing::post;
use bytes::Bytes;
use itertools::Itertools;
use opentelemetry_proto::tonic::collector::metrics::v1::metrics_service_server::{
    MetricsService, MetricsServiceServer,
};
use opentelemetry_proto::tonic::collector::metrics::v1::{ExportMetricsServiceRequest, ExportMetricsServiceResponse};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTraceServiceRequest, ExportTraceServiceResponse};
use opentelemetry_proto::tonic::common::v1::any_value::Value::StringValue;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use serde_json::json;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use crate::harness::{Folder, Server, assert_mentions, eventually, http, json_lines, plan};

/// A mock OTLP collector. It accepts traces and metrics over gRPC, and also traces over HTTP.
#[derive(Clone, Default)]
struct Collector {
    /// Each span, with the name of its node, or of its service if it has no node.
    spans: Arc<Mutex<Vec<(String, Span)>>>,
    metrics: Arc<Mutex<BTreeSet<String>>>,
}

impl Collector {
    /// Starts the collector, and returns its endpoint.
    fn listen(&self) -> String {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let this = self.clone();
        let endpoint = format!("http://{}", incoming.local_addr().unwrap());
        let grpc =
            Routes::new(TraceServiceServer::new(self.clone())).add_service(MetricsServiceServer::new(self.clone()));
        let routes = grpc
            .into_axum_router()
            .route("/v1/traces", post(async move |body: Bytes| this.take(Message::decode(body).unwrap())));
        tokio::spawn(
            tonic::transport::Server::builder()
                .accept_http1(true)
                .add_routes(routes.into())
                .serve_with_incoming(incoming),
        );
        endpoint
    }

    fn take(&self, request: ExportTraceServiceRequest) {
        for process in request.resource_spans {
            let attributes = process
                .resource
                .unwrap()
                .attributes
                .into_iter()
                .map(|pair| (pair.key, pair.value.unwrap().value.unwrap()));
            let attributes = BTreeMap::from_iter(attributes);
            let StringValue(name) = attributes.get("service.instance.id").unwrap_or(&attributes["service.name"]) else {
                panic!("no name")
            };
            self.spans
                .lock()
                .extend(process.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| (name.clone(), span)));
        }
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        self.take(request.into_inner());
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

#[tonic::async_trait]
impl MetricsService for Collector {
    async fn export(
        &self,
        request: Request<ExportMetricsServiceRequest>,
    ) -> Result<Response<ExportMetricsServiceResponse>, Status> {
        let scopes = request.into_inner().resource_metrics.into_iter().flat_map(|process| process.scope_metrics);
        self.metrics.lock().extend(scopes.flat_map(|scope| scope.metrics).map(|metric| metric.name));
        Ok(Response::new(ExportMetricsServiceResponse::default()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_or_a_job_is_one_trace_across_the_client_and_every_node() {
    let collector = Collector::default();
    let mut folder = Folder::new();
    let rows =
        (0..200).map(|n| format!("{n},,,2024-01-01,S{n},{n},,0\n,{n},{},,,,,\n,{n},{},,,,,\n", 2 * n + 1, 2 * n + 2));
    folder.write("tree.csv", format!("id,from,to,date,sym,order_id,parent_id,level\n{}", rows.format("")));
    folder.write(
        "orders.csv",
        format!(
            "date,sym,order_id,parent_id,level\n{}",
            (0..9).map(|n| format!("2024-01-01,S{n},{n},,0\n")).format("")
        ),
    );
    folder.write("scan.json", plan(json!([{"op_type": "SegmentScan"}])));
    folder.ok("load tree.csv");
    folder
        .variables
        .extend([("OTEL_EXPORTER_OTLP_ENDPOINT", collector.listen()), ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc".into())]);
    let servers = Server::cluster::<3>(&folder, "");
    let mut processes = BTreeSet::from(servers.each_ref().map(|server| server.address.clone()));
    processes.insert("backsight-cli".into());

    // Remove the protocol setting, so that the client exports over HTTP while the nodes use gRPC.
    folder.variables.pop();
    let lines = [
        "plan scan.json",
        "trace 0",
        "sql 'SELECT sym, count(*) FROM (SELECT attrs->>$$sym$$ AS sym FROM artifacts) GROUP BY 1'",
        "oppset index --oppsets orders.csv --orders orders.csv --batches 9 --out out",
    ];
    lines.iter().for_each(|line| drop(folder.ok(&format!("{line} --server {}", servers[0].address))));
    assert!(servers.map(Server::stop).iter().all(|ended_well| *ended_well));

    let spans = collector.spans.lock();
    for command in lines.map(|line| format!("backsight {}", line.split(' ').next().unwrap())) {
        let (_, root) = spans.iter().find(|(_, span)| span.name == command).unwrap();
        let trace = spans.iter().filter(|(_, span)| span.trace_id == root.trace_id).collect_vec();
        assert_eq!(BTreeSet::from_iter(trace.iter().map(|(process, _)| process.clone())), processes, "{command}");
        let orphans =
            trace.iter().filter(|(_, span)| trace.iter().all(|(_, parent)| parent.span_id != span.parent_span_id));
        assert_eq!(orphans.map(|(_, span)| &span.name).collect_vec(), [&command]);
    }
    let calls_of_no_trace = spans.iter().filter(|(_, span)| span.parent_span_id.is_empty() && span.name.contains('/'));
    assert_eq!(calls_of_no_trace.map(|(_, span)| &span.name).collect_vec(), [""; 0]);
    assert!(
        ["backsight.call.duration", "backsight.cache.usage"]
            .iter()
            .all(|name| collector.metrics.lock().contains(*name))
    );
}

#[test]
fn metrics_count_calls_and_slow_queries_are_logged_as_json() {
    let mut folder = Folder::new();
    folder.variables.push(("BACKSIGHT_LOG", "warn".into()));
    let server = Server::start(&folder, "--log-format json --slow-query 1ms");
    folder.ok(&format!("sql 'CREATE TABLE t AS SELECT * FROM range(100000)' --server {}", server.address));
    folder.refused(&format!("get absent --server {}", server.address), &[]);

    let scrape =
        || http().build().unwrap().get(format!("http://{}/metrics", server.address)).send().unwrap().text().unwrap();
    eventually("both calls are counted", || {
        scrape().matches("backsight_call_duration_seconds_count{code").count() >= 2 && scrape().contains("\"Get\"")
    });
    let calls = |code, method| {
        format!(
            "backsight_call_duration_seconds_count{{code=\"{code}\",method=\"{method}\",service=\"backsight.v1.BacksightService\"}} 1\n"
        )
    };
    assert_mentions(
        &scrape(),
        &[
            &calls("Ok", "Query"),
            &calls("NotFound", "Get"),
            "backsight_logseq 1\n",
            "backsight_queries_slow_total 1\n",
            "backsight_nodes_healthy 1\n",
        ],
    );
    let logged = json_lines(&server.log(&folder)).into_iter().exactly_one().unwrap();
    assert_eq!(
        (logged["target"].as_str(), logged["query"].as_str()),
        (Some("backsight::slow_query"), Some("CREATE TABLE t AS SELECT * FROM range(100000)"))
    );
}

#[test]
fn a_node_that_has_lost_its_store_is_alive_and_not_ready() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let probe = || {
        ["healthz", "readyz"].map(|path| {
            http().build().unwrap().get(format!("http://{}/{path}", server.address)).send().unwrap().status().as_u16()
        })
    };
    assert_eq!(probe(), [200, 200]);
    std::fs::rename(folder.path("backsight-data"), folder.path("away")).unwrap();
    assert_eq!(probe(), [200, 503]);
    std::fs::rename(folder.path("away"), folder.path("backsight-data")).unwrap();
    assert_eq!(probe(), [200, 200]);
}
