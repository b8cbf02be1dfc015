//! Runs nodes in this process, on real sockets. Each node opens the store separately, so the nodes share only the
//! stored objects.

use std::sync::Arc;

use backsight::node::{Limits, Node};
use backsight_client::Client;
use backsight_store::{Location, Settings, ShardCount, Sizes, Store};
use datafusion::object_store::memory::InMemory;
use futures::future::join_all;
use itertools::Itertools;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

/// Sizes at which a few dozen rows make several segments, runs and checkpoints.
pub fn tiny() -> Sizes {
    Sizes {
        segment_rows: 16,
        inline_bytes: 512,
        sort_bytes: 4 << 10,
        content_piece_bytes: 1 << 10,
        part_rows: 4,
        checkpoint_slots: 4,
        inline_runs: 3,
        segment_runs: 3,
        recent_commits: 4,
        ..Sizes::default()
    }
}

/// How a cluster is laid out. Query results must not depend on any of these fields.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub shards: u32,
    pub nodes: usize,
    pub sizes: Sizes,
    pub limits: Limits,
}

impl Shape {
    pub fn new(shards: u32, nodes: usize) -> Self {
        Self { shards, nodes, sizes: Sizes::default(), limits: Limits::default() }
    }
}

pub struct Cluster {
    pub shape: Shape,
    pub location: Location,
    pub addresses: Vec<String>,
    /// A client of each node, over the node's socket.
    pub clients: Vec<Client>,
    _serving: JoinSet<backsight::Result<()>>,
}

impl Cluster {
    /// Starts nodes on a new store in memory.
    pub async fn start(shape: Shape) -> Self {
        Self::at(Location::Custom(Arc::new(InMemory::new())), shape).await
    }

    /// Starts nodes on a new store at `location`, and waits until each knows all the others.
    pub async fn at(location: Location, shape: Shape) -> Self {
        let settings = Settings { sizes: shape.sizes, ..Settings::default() };
        Self::of(vec![(location, settings); shape.nodes], shape).await
    }

    /// Like [`Self::at`], but starts one node per entry of `machines`. Each entry is the store location and the
    /// settings for that node.
    pub async fn of(machines: Vec<(Location, Settings)>, shape: Shape) -> Self {
        let (location, settings) = machines[0].clone();
        Store::create(&location, ShardCount::new(shape.shards).unwrap(), settings).await.unwrap();
        let listeners = join_all(machines.iter().map(async |_| TcpListener::bind("127.0.0.1:0").await.unwrap())).await;
        let addresses = listeners.iter().map(|listener| listener.local_addr().unwrap().to_string()).collect_vec();
        let mut serving = JoinSet::new();
        for ((listener, address), (location, settings)) in listeners.into_iter().zip(&addresses).zip(machines) {
            let store = Store::open(&location, settings).await.unwrap();
            let node = Node::new(store, address, addresses.clone(), shape.limits).unwrap();
            serving.spawn(node.serve(listener, std::future::pending()));
        }
        let clients = join_all(addresses.iter().map(async |address| Client::connect(address).await.unwrap())).await;
        for client in &clients {
            // A busy machine can make a health check time out.
            let mut tries = 0..20;
            while client.status().await.unwrap().nodes.iter().any(|node| node.problem.is_some()) {
                tries.next().expect("the nodes do not find each other");
            }
        }
        Self { shape, location, addresses, clients, _serving: serving }
    }

    /// Starts a new node with no socket, no peers and a cold cache, like the node inside a command run with `--data`,
    /// and returns a client of it.
    pub async fn embedded(&self) -> Client {
        let settings = Settings { sizes: self.shape.sizes, ..Settings::default() };
        let store = Store::open(&self.location, settings).await.unwrap();
        Node::new(store, "embedded", Vec::new(), self.shape.limits).unwrap().client()
    }

    /// Returns the client of node number `turn`, modulo the number of nodes.
    pub fn client(&self, turn: usize) -> &Client {
        &self.clients[turn % self.clients.len()]
    }
}
