//! `backsight serve`: runs a node, and optionally the packer, until a signal stops them.

use std::time::Duration;

use backsight_agg::Root;
use backsight_store::{Location, Store};
use clap::Args;
use tokio::net::{TcpListener, lookup_host};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::agg::PackingFlags;
use super::security::ServerFlags;
use super::target::{DEFAULT_DATA, NodeFlags};
use super::{INTERRUPTED, say, values};
use crate::node::Node;
use crate::telemetry::LogFormat;
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct Serve {
    /// The store: a folder or s3://BUCKET/PREFIX. It is made if there is none
    #[arg(long, env = "BACKSIGHT_DATA", value_name = "DIR", default_value = DEFAULT_DATA)]
    data: Location,
    /// Beyond loopback it takes tokens and TLS. Port 0 takes a free one
    #[arg(long, env = "BACKSIGHT_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7878", value_parser = values::host_and_port)]
    listen: String,
    /// The nodes that serve the same store. A name may have many addresses, and the list may include this node
    #[arg(long, env = "BACKSIGHT_PEERS", value_name = "HOST:PORT,…", value_delimiter = ',', value_parser = values::host_and_port)]
    peers: Vec<String>,
    /// The name by which the cluster knows this node [default: the address that it listens on]
    #[arg(long, env = "BACKSIGHT_ADVERTISE", value_name = "HOST:PORT", value_parser = values::host_and_port)]
    advertise: Option<String>,
    /// Also pack the raw market data under this folder or s3://BUCKET/PREFIX, each dataset on the node that owns it
    #[arg(long, env = "BACKSIGHT_AGG", value_name = "ROOT")]
    agg: Option<Location>,
    /// How the log on standard error is written
    #[arg(long, env = "BACKSIGHT_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Log each query that takes this long [default: 5s]
    #[arg(long, env = "BACKSIGHT_SLOW_QUERY", value_name = "TIME", value_parser = values::duration)]
    slow_query: Option<Duration>,
    /// How long running calls and jobs get to end after SIGTERM [default: 25s]
    #[arg(long, env = "BACKSIGHT_DRAIN", value_name = "TIME", value_parser = values::duration)]
    drain: Option<Duration>,
    #[command(flatten)]
    security: ServerFlags,
    #[command(flatten)]
    packing: PackingFlags,
    #[command(flatten)]
    node: NodeFlags,
}

impl Serve {
    /// The name of this node in traces and metrics.
    pub(super) fn name(&self) -> &str {
        self.advertise.as_ref().unwrap_or(&self.listen)
    }

    pub(super) async fn run(self) -> Result<()> {
        let doing = format!("listen on {}", self.listen);
        let addresses: Vec<_> = lookup_host(&self.listen)
            .await
            .map_err(|error| Error::mistake(format_args!("cannot {doing}"), error))?
            .collect();
        let security = self.security.security(addresses.iter().all(|address| address.ip().is_loopback()))?;
        let root = self.agg.as_ref().map(Root::open).transpose()?;
        let store = Store::open_or_create(&self.data, self.node.settings()).await?;
        let listener = TcpListener::bind(&addresses[..]).await.map_err(|error| Error::fault(&doing, error))?;
        let bound = listener.local_addr().map_err(|error| Error::fault(&doing, error))?;
        if bound.ip().is_unspecified() && self.advertise.is_none() && !self.peers.is_empty() {
            return Err(Error::Mistake(format!(
                "every node that listens on {bound} would have the same name; give --advertise"
            )));
        }
        let address = bound.to_string();

        let mut limits = self.node.limits();
        limits.slow_query = self.slow_query.unwrap_or(limits.slow_query);
        limits.drain_time = self.drain.unwrap_or(limits.drain_time);
        self.node.bound_process(&limits);
        let node =
            Node::secured(store.clone(), self.advertise.as_ref().unwrap_or(&address), self.peers, limits, security)?;
        let stop = stop_on_signal()?;
        say(format_args!("listening on {address}"))?;
        let serve = async {
            let _stops_the_packer = stop.drop_guard_ref();
            node.clone().serve(listener, stop.cancelled()).await
        };
        let pack = async {
            if let Some(root) = root {
                self.packing.run_in(&node, store, root, &stop).await;
            }
        };
        tokio::join!(serve, pack).0
    }
}

/// A token that is cancelled at SIGINT or SIGTERM. A second signal ends the process at once.
pub(super) fn stop_on_signal() -> Result<CancellationToken> {
    let watch = |kind| signal(kind).map_err(|error| Error::fault("watch for signals", error));
    let mut interrupt = watch(SignalKind::interrupt())?;
    let mut terminate = watch(SignalKind::terminate())?;
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            if token.is_cancelled() {
                std::process::exit(INTERRUPTED.into());
            }
            tracing::info!("stopping");
            token.cancel();
        }
    });
    Ok(stop)
}
