//! What a node answers in plain HTTP. `tests/clients` has the real browser and the real OpenLineage client.

use std::io::Write;

use backsight_proto::backsight_service_client::BacksightServiceClient;
use backsight_proto::load_open_lineage_request::Step;
use backsight_proto::{LineageEvent, LoadOpenLineageFinish, LoadOpenLineageRequest};
use flate2::Compression;
use flate2::write::GzEncoder;
use itertools::Itertools;
use serde_json::{Value, json};
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{Folder, Http, Server, assert_mentions, run_event};

const EVENTS: &str = "/api/v1/lineage";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap()
}

#[track_caller]
fn send(http: &Http, event: &Value) -> bool {
    let (status, answer) = Http::answer(http.post(EVENTS).body(event.to_string()));
    assert_eq!(status, 200, "{answer}");
    answer["committed"] == true
}

#[track_caller]
fn refused(request: reqwest::blocking::RequestBuilder, status: u16, phrase: &str) {
    let (got, answer) = Http::answer(request);
    assert_eq!(got, status, "{answer}");
    assert_mentions(answer["error"].as_str().unwrap(), &[phrase]);
}

#[test]
fn events_that_race_at_several_nodes_lose_nothing_and_land_once() {
    let folder = Folder::new();
    folder.ok("init");
    let servers: [Server; 3] = Server::cluster(&folder, "");
    let names = (10..22).map(|number| number.to_string()).collect_vec();
    let running = names.iter().zip(10..).map(|(name, second)| run_event("RUNNING", "new", second, &[name]));
    let others = [run_event("COMPLETE", "old", 1, &["stale"]), run_event("COMPLETE", "new", 30, &[])];
    let events = running.chain(others).collect_vec();

    let nodes = servers.each_ref().map(Http::to);
    let commits = std::thread::scope(|scope| {
        let calls = events.iter().cartesian_product(&nodes).map(|(event, http)| scope.spawn(move || send(http, event)));
        calls.collect_vec().into_iter().map(|call| usize::from(call.join().unwrap())).sum::<usize>()
    });
    assert_eq!([commits, folder.json("log").len()], [events.len(); 2]);
    let inputs = folder.json("trace job:ops:etl --up").into_iter().map(|edge| edge["from_node"].clone());
    let inputs = inputs.map(|id| id.as_str().unwrap().replace("dataset:db:", "")).sorted().collect_vec();
    assert_eq!(inputs, names);

    drop(servers);
    let restarted = Server::start(&folder, "");
    assert!(!events.iter().any(|event| send(&Http::to(&restarted), event)));
}

#[test]
fn a_bad_request_is_refused_with_its_reason_and_commits_nothing() {
    let folder = Folder::new();
    let server = Server::start(&folder, "--max-message 4KiB");
    let http = Http::to(&server);
    let good = run_event("START", "1", 0, &["a"]);
    let post = || http.post(EVENTS);
    let padded = format!("{good}{}", " ".repeat(4096));
    let packed = || post().header("Content-Encoding", "gzip");

    refused(post().body(json!([good, {"eventTime": "soon"}]).to_string()), 400, "event 2: `eventTime`");
    refused(post().body("{"), 400, "not JSON");
    refused(post().body(vec![0xff]), 400, "not UTF-8");
    refused(post(), 400, "no event");
    refused(packed().body(good.to_string()), 400, "not gzip");
    refused(post().body(padded.clone()), 413, "--max-message");
    refused(packed().body(gzip(padded.as_bytes())), 413, "--max-message");
    refused(post().header("Content-Encoding", "br").body(good.to_string()), 415, "gzip");
    let own_site = format!("http://{}", server.address);
    refused(post().header("Origin", own_site).body(good.to_string()), 403, "browser");
    refused(http.post("/api/v1/lineages").body(good.to_string()), 404, "/api/v1/lineages");
    assert_eq!(http.get(EVENTS).send().unwrap().status(), 405);

    let landed = Http::answer(packed().body(gzip(good.to_string().as_bytes())));
    assert_eq!(landed, (200, json!({"logseq": 1, "committed": true})));
}

#[test]
fn grpc_commits_only_sound_events_with_a_finish_and_knows_no_other_methods() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let event = |json: Value| Step::Event(LineageEvent { json: json.to_string(), place: "there".into() });
    let good = event(run_event("START", "1", 0, &[]));
    let finish = Step::Finish(LoadOpenLineageFinish::default());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let channel = Channel::from_shared(format!("http://{}", server.address)).unwrap().connect().await.unwrap();
        for (steps, phrase) in [(vec![good.clone()], "`finish`"), (vec![good, event(json!({})), finish], "there: `")] {
            let steps =
                futures::stream::iter(steps.into_iter().map(|step| LoadOpenLineageRequest { step: Some(step) }));
            let refusal = BacksightServiceClient::new(channel.clone()).load_open_lineage(steps).await.unwrap_err();
            assert_eq!(refusal.code(), Code::InvalidArgument);
            assert_mentions(refusal.message(), &[phrase]);
        }
    });
    assert!(folder.json("log").is_empty());
    let http = Http::to(&server);
    for method in ["/backsight.v1.BacksightService/Guess", "/no.Such/Method"] {
        let response = http.post(method).header("Content-Type", "application/grpc").send().unwrap();
        assert_eq!(response.headers()["grpc-status"], (Code::Unimplemented as i32).to_string());
    }
}

#[test]
fn the_page_draws_what_the_command_draws_on_any_node() {
    let folder = Folder::new();
    let edges = (0..300).map(|at| format!("{},{},{}\n", at / 150, at % 7, at * at % 53)).join("");
    folder.write("edges.csv", format!("day,from,to\n{edges}"));
    folder.ok("load edges.csv --commit-by day");
    let drawn = folder.ok("trace 1 --both --depth 2 --since 1 --format svg");
    let parts = |svg: &str| svg.lines().filter(|line| line.starts_with("<g")).map(str::to_owned).collect_vec();
    for server in &Server::cluster::<2>(&folder, "--max-running 1") {
        let (_, answer) = Http::answer(Http::to(server).get("/api/page/picture?id=1&direction=both&depth=2"));
        assert_eq!(parts(answer["svg"].as_str().unwrap()), parts(drawn.text()));
    }
}

#[test]
fn the_page_is_confined_and_its_calls_check_their_parameters() {
    let folder = Folder::new();
    let server = Server::start(&folder, "");
    let http = Http::to(&server);
    for path in ["/", "/assets/main.js", "/api/page/search"] {
        let response = http.get(path).send().unwrap().error_for_status().unwrap();
        let policy = response.headers()["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
    }
    refused(http.get("/api/page/picture"), 400, "`id`");
    refused(http.get("/api/page/picture?id=a&depth=0"), 400, "`depth`");
    refused(http.get("/api/page/picture?id=a&direction=left"), 400, "`direction`");
    refused(http.get("/api/page/node?id=a&since=then"), 400, "`since`");
    refused(http.get("/api/page/commit?snapshot=1"), 404, "no snapshot 1");
    refused(http.get(&format!("/api/page/search?text={}", "a".repeat(4097))), 400, "4 KiB");
}

#[test]
fn a_node_without_tokens_is_closed_to_the_pages_of_other_sites() {
    let folder = Folder::new();
    folder.ok("init");
    let [server] = Server::cluster(&folder, "");
    let http = Http::to(&server);
    let read = "/api/page/commit";
    for host in ["localhost:1", "127.0.0.1", "[::1]:7878"] {
        let own = http.get(read).header("host", host).header("origin", format!("http://{host}"));
        assert_eq!(Http::answer(own).0, 200, "{host}");
    }
    for host in ["example.org:7878", "localhost.example.org", "127.0.0.1.example.org"] {
        refused(http.get(read).header("host", host), 403, "--token-file");
    }
    for origin in ["http://example.org", "null", "http://127.0.0.1:1"] {
        refused(http.post("/backsight.v1.BacksightService/Compact").header("origin", origin), 403, "another site");
    }
}
