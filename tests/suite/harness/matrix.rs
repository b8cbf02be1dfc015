//! The *matrix*: clusters of several shapes that hold the same history, so that one query can be run on every layout
//! and with each optimisation (SIMD, filters, cache, rewrites) on or off.

use backsight::node::Limits;
use backsight_client::{Client, ClientError};
use backsight_proto::{QueryRequest, Without};
use backsight_store::Sizes;
use futures::future::join_all;

use super::{Calls, Cluster, QueryResult, Shape, tiny};

const ALL_ON: Without = Without { simd: false, filters: false, cache: false, rewrites: false };

/// The combinations to test: all optimisations on, each one off in turn, and all off.
pub const WITHOUTS: [Without; 6] = [
    ALL_ON,
    Without { simd: true, ..ALL_ON },
    Without { filters: true, ..ALL_ON },
    Without { cache: true, ..ALL_ON },
    Without { rewrites: true, ..ALL_ON },
    Without { simd: true, filters: true, cache: true, rewrites: true },
];

pub struct Matrix {
    pub clusters: Vec<Cluster>,
    /// An embedded node on the store of the last cluster.
    embedded: Client,
}

impl Matrix {
    pub async fn start() -> Self {
        let shapes = [
            Shape::new(1, 1),
            Shape { sizes: Sizes { cache_bytes: 0, ..tiny() }, ..Shape::new(3, 2) },
            // With so little memory, every query runs out of core.
            Shape {
                sizes: Sizes { cache_bytes: 32 << 10, ..tiny() },
                limits: Limits { query_memory: 8 << 20, ..Limits::default() },
                ..Shape::new(2, 4)
            },
            Shape { sizes: tiny(), ..Shape::new(8, 3) },
        ];
        let clusters = join_all(shapes.map(Cluster::start)).await;
        Self { embedded: clusters.last().unwrap().embedded().await, clusters }
    }

    /// One client per cluster, for applying the same write to every store.
    pub fn writers(&self, turn: usize) -> impl Iterator<Item = &Client> {
        self.clusters.iter().map(move |cluster| cluster.client(turn))
    }

    /// Runs a query in seven configurations at once, and returns each answer with a description of its configuration. A
    /// configuration is a node to ask and a set of optimisations to turn off, from [`WITHOUTS`].
    ///
    /// Each call queries every store, and always includes the last cluster with all optimisations on. Pass a different
    /// `turn` each time: successive values rotate the pairings, so that every node is eventually queried with every
    /// set.
    pub async fn ask(&self, request: &QueryRequest, turn: usize) -> Vec<(String, Result<QueryResult, ClientError>)> {
        let node = turn / WITHOUTS.len();
        let place = |cluster: &Cluster| format!("{} shards on {} nodes", cluster.shape.shards, cluster.shape.nodes);
        let places = self.clusters.iter().map(|cluster| (place(cluster), cluster.client(node)));
        let places: Vec<_> = places.chain([("embedded".to_owned(), &self.embedded)]).collect();
        let varied = places.iter().cycle().zip(WITHOUTS.iter().cycle().skip(turn).take(WITHOUTS.len()));
        let ways = varied.chain([(&places[self.clusters.len() - 1], &ALL_ON)]);
        join_all(ways.map(async |((place, client), without)| {
            let rows = client.rows(QueryRequest { without: Some(*without), ..request.clone() }).await;
            (format!("{place}, {without:?}"), rows)
        }))
        .await
    }
}
