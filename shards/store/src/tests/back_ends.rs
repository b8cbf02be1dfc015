//! Runs the same sequence of commits and checks on each kind of object store.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::memory::InMemory;
use rand::prelude::*;

use super::TINY;
use super::model::{Model, grow, load, put};
use crate::*;

async fn keeps_every_snapshot(location: Location) {
    let settings =
        Settings { sizes: Sizes { segment_rows: 200, segment_bytes: 1 << 20, ..TINY }, ..Settings::default() };
    assert!(matches!(Store::open(&location, settings.clone()).await, Err(StoreError::NotFound(_))));
    let create = || Store::create(&location, ShardCount::new(2).unwrap(), settings.clone());
    let first = create().await.unwrap();
    let mut model = Model::default();
    let rng = &mut StdRng::seed_from_u64(1);
    assert!(matches!(create().await, Err(StoreError::Exists(_))));

    let second = Store::open_or_create(&location, settings.clone()).await.unwrap();
    grow(&first, &mut model, rng, 3).await;
    grow(&second, &mut model, rng, 3).await;
    let rivals = [[vec![put("x", 1)]], [vec![put("y", 2)]]];
    let (x, y) = tokio::join!(load(&first, &rivals[0], false), load(&second, &rivals[1], false));
    let x_won = x.unwrap() < y.unwrap();
    [!x_won, x_won].into_iter().for_each(|rival| model.load(&rivals[usize::from(rival)], false));
    model.assert_matches(&first, Accelerations::default()).await;

    assert!(second.upkeep().compact(Grace::default()).await.unwrap().runs_merged > 0);
    let third = Store::open(&location, settings).await.unwrap();
    model.assert_matches(&third, Accelerations::default()).await;
    assert_eq!(third.upkeep().verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_keeps_every_snapshot() {
    keeps_every_snapshot(Location::Custom(Arc::new(InMemory::new()))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_keeps_every_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    keeps_every_snapshot(Location::Folder(folder.path().join("new/store"))).await;
}

struct S3Server(Child);

impl Drop for S3Server {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn s3_keeps_every_snapshot() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/s3_server.py"));
    command.arg(address.to_string()).stdout(Stdio::null()).stderr(Stdio::null());
    let _server = S3Server(command.spawn().unwrap());
    let connect = |_| TcpStream::connect(address).inspect_err(|_| std::thread::sleep(Duration::from_millis(100))).ok();
    let mut socket = (0..600).find_map(connect).expect("moto did not start; tests/run installs it");
    let mut reply = String::new();
    write!(socket, "PUT /bucket HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n").unwrap();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.contains(" 200 "), "{reply}");

    let bucket = AmazonS3Builder::new().with_endpoint(format!("http://{address}")).with_allow_http(true);
    let bucket = bucket.with_access_key_id("test").with_secret_access_key("test").with_bucket_name("bucket");
    keeps_every_snapshot(Location::Custom(Arc::new(bucket.build().unwrap()))).await;
}
