//! Tokens and TLS: who gets in, and what they may do.

use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{CommandStatementIngest, CommandStatementQuery, CommandStatementUpdate, ProstMessageExt};
use arrow_flight::{Action, FlightData, FlightDescriptor, HandshakeRequest};
use backsight_proto::flight::{CANCEL_JOB, LIST_JOBS, SUBMIT_JOB};
use futures::stream;
use itertools::Itertools;
use prost::Message;
use prost_types::FileDescriptorProto;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;
use tonic::body::Body;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tower::ServiceExt;

use crate::harness::{Folder, Port, Server, assert_mentions, eventually, http};

const ROLES: [&str; 4] = ["read", "write", "admin", "cluster"];

fn token(role: &str) -> String {
    format!("s3cret-of-{role}")
}

/// A folder whose nodes read the file `tokens`, and whose commands have the role `admin`.
fn guarded() -> Folder {
    let mut folder = Folder::new();
    folder.write(
        "tokens",
        format!("# Who may call.\n\n{}", ROLES.map(|role| format!("{role} {}\r\n", token(role))).concat()),
    );
    folder.variables.extend([("BACKSIGHT_TOKEN_FILE", "tokens".into()), ("BACKSIGHT_TOKEN", token("admin"))]);
    folder.write(
        "rows.csv",
        format!("id,from,to\n{}", (0..50).map(|id| format!("{id},,\n,{id},{}\n", id + 1)).format("")),
    );
    folder
}

async fn channel(server: &Server) -> Channel {
    Channel::from_shared(format!("http://{}", server.address)).unwrap().connect().await.unwrap()
}

fn signed<T>(role: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {}", token(role)).parse().unwrap());
    request
}

/// The path of each method that gRPC reflection lists.
async fn reflected(channel: &Channel) -> Vec<String> {
    let ask = async |question| {
        let question = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
        let answers = ServerReflectionClient::new(channel.clone())
            .server_reflection_info(signed("read", stream::iter([question])))
            .await;
        answers.unwrap().into_inner().message().await.unwrap().unwrap().message_response.unwrap()
    };
    let MessageResponse::ListServicesResponse(list) = ask(MessageRequest::ListServices(String::new())).await else {
        panic!("no list")
    };
    let mut paths = Vec::new();
    for service in list.service {
        let MessageResponse::FileDescriptorResponse(files) =
            ask(MessageRequest::FileContainingSymbol(service.name.clone())).await
        else {
            panic!("no file")
        };
        let file = FileDescriptorProto::decode(&files.file_descriptor_proto[0][..]).unwrap();
        let own = file.service.iter().find(|own| service.name.ends_with(&format!(".{}", own.name()))).unwrap();
        paths.extend(own.method.iter().map(|method| format!("/{}/{}", service.name, method.name())));
    }
    paths
}

/// The code with which an empty call is refused, or `None` if the call is let in.
async fn refusal(channel: &Channel, path: &str, token: Option<String>) -> Option<Code> {
    let mut request = http::Request::post(path).header("content-type", "application/grpc").header("te", "trailers");
    if let Some(token) = token {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let response = channel.clone().oneshot(request.body(Body::new("\0".repeat(5))).unwrap()).await.unwrap();
    Status::from_header_map(response.headers())
        .map(|status| status.code())
        .filter(|code| matches!(code, Code::Unauthenticated | Code::PermissionDenied))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_method_takes_its_role_and_no_lesser_one() {
    let folder = guarded();
    let server = Server::start(&folder, "");
    let channel = channel(&server).await;
    let mut paths = reflected(&channel).await;
    assert!(paths.len() > 20, "{paths:?}");
    // List the Flight and worker methods by hand, because their libraries provide no descriptors for reflection.
    let flight =
        "Handshake ListFlights GetFlightInfo PollFlightInfo GetSchema DoGet DoPut DoExchange DoAction ListActions";
    paths.extend(flight.split(' ').map(|method| format!("/arrow.flight.protocol.FlightService/{method}")));
    paths.extend(
        ["CoordinatorChannel", "ExecuteTask", "GetWorkerInfo"].map(|method| format!("/worker.WorkerService/{method}")),
    );
    paths.extend(
        ["/backsight.v1.BacksightService/NotYetWritten", "/api/../worker.WorkerService/ExecuteTask", "/assets/x"]
            .map(str::to_owned),
    );

    for path in paths {
        let least = match path[1..].split_once('/').unwrap() {
            ("grpc.health.v1.Health", _) => None,
            ("backsight.v1.BacksightService", "Load" | "LoadOpenLineage" | "Import" | "CreateIndex" | "DropIndex") => {
                Some(1)
            }
            ("backsight.v1.BacksightService", "Compact" | "Expire" | "Verify" | "Upgrade") => Some(2),
            (
                "backsight.v1.BacksightService",
                "Query" | "Explain" | "Get" | "GetTable" | "Log" | "Status" | "ListIndexes",
            ) => Some(0),
            (service, _) if service.starts_with("grpc.reflection") || service.starts_with("arrow.flight") => Some(0),
            _ => Some(3),
        };
        for stranger in [None, Some(token("nobody")), Some(token("read")[..12].to_owned()), Some(String::new())] {
            assert_eq!(refusal(&channel, &path, stranger).await, least.map(|_| Code::Unauthenticated), "{path}");
        }
        for (rank, role) in ROLES.into_iter().enumerate() {
            let denied = least.filter(|least| rank < *least).map(|_| Code::PermissionDenied);
            assert_eq!(refusal(&channel, &path, Some(token(role))).await, denied, "{path} as {role}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_cannot_write_through_a_method_that_it_may_call() {
    let folder = guarded();
    let server = Server::start(&folder, "");
    let flight = FlightServiceClient::new(channel(&server).await);
    let create = "CREATE TABLE t AS SELECT 1 AS x".to_owned();
    let commands = [
        CommandStatementUpdate { query: create.clone(), transaction_id: None }.as_any().encode_to_vec(),
        CommandStatementIngest::default().as_any().encode_to_vec(),
        json!({"upload": {"name": "a"}}).to_string().into(),
        json!({"load": {"rows": 0}}).to_string().into(),
    ];
    for command in commands {
        let data = stream::iter([FlightData::new().with_descriptor(FlightDescriptor::new_cmd(command))]);
        assert_eq!(flight.clone().do_put(signed("read", data)).await.unwrap_err().code(), Code::PermissionDenied);
    }
    let query = FlightDescriptor::new_cmd(
        CommandStatementQuery { query: create.clone(), transaction_id: None }.as_any().encode_to_vec(),
    );
    assert_eq!(flight.clone().get_flight_info(signed("read", query)).await.unwrap_err().code(), Code::PermissionDenied);
    for action in [SUBMIT_JOB, CANCEL_JOB] {
        assert_eq!(
            flight.clone().do_action(signed("read", Action::new(action, "{}"))).await.unwrap_err().code(),
            Code::PermissionDenied
        );
    }
    flight.clone().do_action(signed("read", Action::new(LIST_JOBS, "{}"))).await.unwrap();

    let sql = |role| format!("sql '{create}' --server {} --token {}", server.address, token(role));
    folder.refused(&sql("read"), &["role `write`"]);
    assert!(folder.json("log").is_empty());
    folder.ok(&sql("write"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_handshake_takes_a_token_as_its_password() {
    use base64::prelude::*;

    let folder = guarded();
    let server = Server::start(&folder, "");
    let flight = FlightServiceClient::new(channel(&server).await);
    let shake = async |credentials: String| {
        let mut request = Request::new(stream::iter([HandshakeRequest::default()]));
        request.metadata_mut().insert("authorization", format!("Basic {credentials}").parse().unwrap());
        flight
            .clone()
            .handshake(request)
            .await
            .map(|reply| reply.metadata().get("authorization").unwrap().to_str().unwrap().to_owned())
    };
    let pair = format!("anyone!:{}", token("read"));
    for credentials in [BASE64_STANDARD.encode(&pair), BASE64_STANDARD_NO_PAD.encode(&pair)] {
        assert_eq!(shake(credentials).await.unwrap(), format!("Bearer {}", token("read")));
    }
    assert_eq!(
        shake(BASE64_STANDARD.encode(format!("{}:wrong", token("read")))).await.unwrap_err().code(),
        Code::Unauthenticated
    );
}

#[test]
fn no_token_reaches_a_log_an_error_or_the_help() {
    let mut folder = guarded();
    folder.variables.push(("BACKSIGHT_LOG", "trace".into()));
    let servers = Server::cluster::<2>(&folder, "");
    let mut said = String::new();
    for line in [
        "load rows.csv",
        "trace 0",
        "sql 'SELECT count(*) FROM edges'",
        "log --token s3cret-wrong",
        "log --token 's3cret with spaces'",
        "verify --token s3cret-of-read",
        "log --help",
    ] {
        let outcome = folder.run(&format!("{line} --server {}", servers[0].address));
        assert_eq!(outcome.status, Some(if line.contains("--token") { 2 } else { 0 }), "{line}");
        said += &(outcome.text().to_owned() + &outcome.stderr);
    }
    for text in ["s3cret-first read", "read s3cret and more", "read s3cret\nadmin s3cret", "s3cret"] {
        folder.write("bad", text);
        said += &folder.refused("serve --token-file bad --listen 127.0.0.1:0", &["bad: line "]).stderr;
    }
    said.extend(servers.iter().map(|server| server.log(&folder)));
    assert!(
        said.contains("BacksightService/Load") && !said.contains("s3cret"),
        "{:?}",
        said.lines().find(|line| line.contains("s3cret"))
    );
}

#[test]
fn a_peer_with_a_lesser_token_is_left_out_and_a_cluster_needs_one_of_its_own() {
    let folder = guarded();
    let node = Server::start(&folder, "");
    folder.write("other", format!("cluster {}", token("admin")));
    let stranger = Server::start(&folder, &format!("--token-file other --peers {}", node.address));
    assert_mentions(folder.ok(&format!("status --server {}", stranger.address)).text(), &["down", "role `cluster`"]);
    folder.write("other", "admin x");
    folder.refused(
        &format!("serve --listen 127.0.0.1:0 --token-file other --peers {}", node.address),
        &["role `cluster`"],
    );
}

/// Writes a root certificate to `<name>.pem`. For each of `leaves`, also writes a certificate for 127.0.0.1, signed by
/// that root, and its key.
fn authority(folder: &Folder, name: &str, leaves: &[&str]) {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name.push(rcgen::DnType::CommonName, name);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    folder.write(&format!("{name}.pem"), root.pem());
    for leaf in leaves {
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        folder.write(&format!("{leaf}.pem"), parameters.signed_by(&key, &root).unwrap().pem());
        folder.write(&format!("{leaf}.key"), key.serialize_pem());
    }
}

#[test]
fn with_tls_nodes_and_clients_must_each_be_signed_by_the_root_that_the_other_trusts() {
    let folder = guarded();
    let ports = [Port::reserve(), Port::reserve()];
    authority(&folder, "ca", &["node", "client"]);
    authority(&folder, "rogue", &["intruder"]);
    let peers = ports.iter().map(|port| &port.address).join(",");
    let flags =
        format!("--peers {peers} --tls-cert node.pem --tls-key node.key --tls-ca ca.pem --tls-client-ca ca.pem");
    let servers = ports.map(|port| Server::on(port, &folder, &flags));
    let run =
        |line: &str, flags: &str| folder.run(&format!("{line} --server {} --retries 0 {flags}", servers[0].address));
    let trusted = "--tls-ca ca.pem --tls-cert client.pem --tls-key client.key";
    eventually("the nodes find each other", || !run("status", trusted).exits(0, &[]).text().contains("down"));
    run("load rows.csv", trusted).exits(0, &[]);
    assert_mentions(run("trace 0 --analyze --format csv", trusted).exits(0, &[]).text(), &[&servers[1].address]);

    run("log", "").exits(1, &[]);
    run("log", "--tls-ca ca.pem").exits(1, &[]);
    run("log", "--tls-ca ca.pem --tls-cert intruder.pem --tls-key intruder.key").exits(1, &[]);
    run("log", "--tls-ca rogue.pem --tls-cert client.pem --tls-key client.key").exits(1, &["certificate"]);
    run("log", "--tls-ca rows.csv").exits(2, &["--tls-ca", "no certificate"]);
    folder.refused("serve --listen 127.0.0.1:0 --tls-cert node.pem --tls-key client.key", &["TLS"]);
}

#[test]
fn http_is_served_over_tls_and_behind_the_same_tokens() {
    let folder = guarded();
    authority(&folder, "ca", &["node"]);
    let server = Server::start(&folder, "--tls-cert node.pem --tls-key node.key");
    let root = reqwest::Certificate::from_pem(&std::fs::read(folder.path("ca.pem")).unwrap()).unwrap();
    let client = http().tls_certs_only([root]).build().unwrap();
    let get = |path: &str| client.get(format!("https://{}{path}", server.address));
    let statuses = [
        get("/healthz"),
        get("/metrics"),
        get("/metrics").bearer_auth(token("read")),
        get("/else").bearer_auth(token("admin")),
    ];
    assert_eq!(statuses.map(|request| request.send().unwrap().status().as_u16()), [200, 401, 200, 403]);
    folder.ok(&format!("status --server https://{} --tls-ca ca.pem", server.address));
}

#[test]
fn a_node_listens_beyond_loopback_only_with_both_tokens_and_tls() {
    let folder = Folder::new();
    folder.write("tokens", "admin x");
    authority(&folder, "ca", &["node"]);
    // `--data` names a file and not a folder, so no node can start and nothing ever listens. The error "it is a file"
    // therefore shows that the command got past the security check.
    let serve = |flags: &str| folder.run(&format!("serve --data tokens --listen 0.0.0.0:0 {flags}"));
    let tls = "--tls-cert node.pem --tls-key node.key";
    for flags in ["", "--token-file tokens", tls] {
        serve(flags).exits(2, &["beyond loopback", "--insecure"]);
    }
    for flags in ["--insecure", &format!("--token-file tokens {tls}")] {
        serve(flags).exits(2, &["it is a file"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_without_tokens_refuses_another_sites_call_over_http_2() {
    let cluster = crate::harness::Cluster::start(crate::harness::Shape::new(1, 1)).await;
    let own_site = format!("http://{}", cluster.addresses[0]);
    let mut client =
        backsight_proto::backsight_service_client::BacksightServiceClient::connect(own_site.clone()).await.unwrap();
    for (origin, code) in [("https://other.example", Code::PermissionDenied), (&own_site, Code::Ok)] {
        let mut request = tonic::Request::new(backsight_proto::QueryRequest::sql("CREATE TABLE t (n BIGINT)"));
        request.metadata_mut().insert("origin", origin.parse().unwrap());
        assert_eq!(client.query(request).await.map_or_else(|status| status.code(), |_| Code::Ok), code);
    }
}
