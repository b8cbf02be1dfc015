//! Tests the client against a loopback server that is slow, stalls or throttles. Also tests how settings are chosen.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use aws_types::os_shim_internal::{Env, Fs};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::sleep;

use crate::transport::Patience;
use crate::{build, profile};

const PATIENCE: Patience = Patience {
    stalled: Duration::from_secs(1),
    buffered_piece: Duration::from_millis(10),
    throttled: Duration::from_secs(4),
};

const OK: &str = "200 OK\r\nETag: \"1\"\r\nLast-Modified: Mon, 02 Mar 2026 09:30:00 GMT";

/// A request whose head has been read.
struct Call {
    number: usize,
    length: usize,
    socket: BufReader<TcpStream>,
}

impl Call {
    async fn read_body(&mut self, pause_a_mebibyte: Duration) {
        while self.length > 0 {
            let mut piece = vec![0; self.length.min(1 << 20)];
            self.length -= self.socket.read_exact(&mut piece).await.unwrap();
            sleep(pause_a_mebibyte).await;
        }
    }

    async fn reply(&mut self, status: &str, length: usize) {
        let head = format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n");
        self.socket.write_all(head.as_bytes()).await.unwrap();
    }
}

/// Starts a server. Returns a client for it, and a counter of the requests that the server receives.
fn serve<F: Future<Output = ()> + Send + 'static>(answer: fn(Call) -> F) -> (AmazonS3, Arc<AtomicUsize>) {
    let socket = TcpSocket::new_v4().unwrap();
    let calls = Arc::<AtomicUsize>::default();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(16).unwrap();
    let counted = Arc::clone(&calls);
    let builder = AmazonS3Builder::new().with_endpoint(format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(async move {
        loop {
            let socket = BufReader::new(listener.accept().await.unwrap().0);
            let mut call = Call { number: counted.fetch_add(1, SeqCst), length: 0, socket };
            let mut line = String::new();
            while call.socket.read_line(&mut line).await.unwrap() > 2 {
                call.length = line.strip_prefix("content-length: ").map_or(call.length, |n| n.trim().parse().unwrap());
                line.clear();
            }
            tokio::spawn(answer(call));
        }
    });
    let builder = builder.with_allow_http(true).with_access_key_id("test").with_secret_access_key("test");
    (build(builder.with_bucket_name("bucket"), PATIENCE).unwrap(), calls)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_keeps_moving_is_never_begun_again() {
    let (client, calls) = serve(|mut call: Call| async move {
        call.read_body(Duration::from_millis(125)).await;
        call.reply(OK, 0).await;
    });
    client.put(&"large".into(), vec![7; 32 << 20].into()).await.unwrap();
    assert_eq!(calls.load(SeqCst), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_download_that_keeps_moving_is_never_begun_again() {
    let (client, calls) = serve(|mut call: Call| async move {
        call.reply(OK, 20).await;
        for _ in 0..20 {
            sleep(Duration::from_millis(125)).await;
            call.socket.write_all(b"x").await.unwrap();
        }
    });
    assert_eq!(client.get(&"slow".into()).await.unwrap().bytes().await.unwrap().len(), 20);
    assert_eq!(calls.load(SeqCst), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_stands_still_is_given_up_and_sent_again() {
    for bytes in [10, 100 << 10] {
        let (client, calls) = serve(|mut call: Call| async move {
            if call.number == 0 {
                std::future::pending::<()>().await;
            }
            call.read_body(Duration::ZERO).await;
            call.reply(OK, 0).await;
        });
        client.put(&"object".into(), vec![7; bytes].into()).await.unwrap();
        assert_eq!(calls.load(SeqCst), 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_that_stops_partway_is_an_error() {
    let (client, _) = serve(|mut call: Call| async move {
        call.reply(OK, 20).await;
        std::future::pending::<()>().await;
    });
    assert!(client.get(&"object".into()).await.unwrap().bytes().await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_for_a_pause_are_waited_out_but_not_for_ever() {
    let (client, calls) = serve(|mut call: Call| async move {
        call.read_body(Duration::ZERO).await;
        let refusals = ["503 Slow Down", "409 Conflict", "429 Too Many Requests"];
        call.reply(if call.number == 6 { OK } else { refusals[call.number % 3] }, 0).await;
    });
    client.put_opts(&"slot".into(), "x".into(), PutMode::Create.into()).await.unwrap();
    assert_eq!(calls.load(SeqCst), 7);
    assert!(client.put(&"slot".into(), "x".into()).await.is_err());
}

const CONFIG: &str = "
[default]
region = eu-west-1
endpoint_url = https://default.example

[profile lab]
region = eu-north-1
endpoint_url = https://all.example
services = local

[services local]
s3 =
  endpoint_url = http://s3.example
";

fn settings(builder: AmazonS3Builder, variables: &[(&str, &str)]) -> Result<[Option<String>; 2], String> {
    let env = Env::from_slice(&[variables, &[("HOME", "/home")]].concat());
    let builder = profile::apply(builder, &env, &Fs::from_slice(&[("/home/.aws/config", CONFIG)]));
    let builder = builder.map_err(|error| error.to_string())?;
    Ok([Key::Region, Key::Endpoint].map(|key| builder.get_config_value(&key)))
}

#[test]
fn a_profile_gives_what_no_variable_does() {
    let bare = AmazonS3Builder::new;
    let lab = [("AWS_PROFILE", "lab")];
    let with_keys = || bare().with_access_key_id("a").with_secret_access_key("b");
    let both = |region: &str, endpoint: &str| Ok([Some(region.to_owned()), Some(endpoint.to_owned())]);
    assert_eq!(settings(bare(), &[]), both("eu-west-1", "https://default.example"));
    assert_eq!(settings(bare(), &lab), both("eu-north-1", "http://s3.example"));
    assert_eq!(settings(with_keys(), &lab), both("eu-north-1", "http://s3.example"));
    assert_eq!(settings(bare().with_region("r").with_endpoint("e"), &lab), both("r", "e"));
    assert_eq!(settings(with_keys(), &[]), Ok([None, None]));
    assert!(settings(bare(), &[("AWS_PROFILE", "typo")]).unwrap_err().contains("`typo`"));
    assert!(settings(bare(), &[("AWS_EC2_METADATA_DISABLED", "true")]).unwrap_err().contains("no AWS credentials"));
}

#[test]
fn an_endpoint_with_no_tls_is_refused_with_the_setting_that_allows_it() {
    let builder = AmazonS3Builder::new().with_endpoint("http://127.0.0.1:1").with_bucket_name("bucket");
    let builder = builder.with_access_key_id("test").with_secret_access_key("test");
    assert!(build(builder, PATIENCE).unwrap_err().to_string().contains("AWS_ALLOW_HTTP=true"));
}
