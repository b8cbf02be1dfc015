//! Every service on one port, behind the same layers.
//!
//! ```text
//! socket ─▶ TLS ─▶ observe ─▶ guard ─▶ gate ─▶ catch panics ─▶ backsight.v1, Flight, peers, worker, health, reflection, HTTP
//! ```

use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use backsight_client::Client;
use backsight_proto::backsight_service_server::BacksightServiceServer;
use backsight_proto::peer_service_server::PeerServiceServer;
use futures::FutureExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tower::ServiceBuilder;
use tower_http::catch_panic::CatchPanicLayer;

use super::guard::Guard;
use super::observe::Observe;
use super::peers::Gate;
use super::stages::Stages;
use super::{Node, PANIC_MESSAGE, connections, probes, web};
use crate::{Error, Result};

/// The largest message from a peer. A stage of a query may carry all the ids that a traversal reached in its shards.
const STAGE_BYTES: usize = 1 << 30;

/// HTTP/2 flow-control windows. The connection's window is far larger than a stream's, so that streams which nobody is
/// reading cannot stall the others.
const STREAM_WINDOW: u32 = 4 << 20;
pub(super) const CONNECTION_WINDOW: u32 = 1 << 30;

/// How often a connection is pinged, and how long the answer may take.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(10);

impl Node {
    /// The services that clients call.
    fn routes(&self) -> Routes {
        let most = self.limits.message_bytes;
        Routes::new(BacksightServiceServer::new(self.clone()).max_decoding_message_size(most))
            .add_service(FlightServiceServer::new(self.clone()).max_decoding_message_size(most))
    }

    /// A client that calls this node in process, with no socket, and has every role.
    pub fn client(&self) -> Client {
        let layers =
            ServiceBuilder::new().layer_fn(|inner| Guard { inner, tokens: None, is_local: false }).map_response(boxed);
        Client::over(layers.layer(catch_panics()).service(self.routes()))
    }

    /// Serves calls, checks the peers and runs the store's upkeep, until `stop` completes. The node then accepts no new
    /// calls, and gives running calls and jobs [`Limits::drain_time`](super::Limits::drain_time) to end.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) -> Result<()> {
        self.report_metrics();
        let (reporter, health) = tonic_health::server::health_reporter();
        reporter.set_service_status(probes::READINESS, ServingStatus::Serving).await;
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure();
            let builder = builder.register_encoded_file_descriptor_set(backsight_proto::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let unreflected = |error| Error::fault("describe the services", error);
        let worker = self.engine.worker().into_worker_server().max_decoding_message_size(STAGE_BYTES);
        let http = probes::router(self.clone()).merge(web::router(self.clone()));
        let routes = Routes::from(self.routes().into_axum_router().merge(http))
            .add_service(PeerServiceServer::new(self.clone()).max_decoding_message_size(STAGE_BYTES))
            .add_service(Stages { service: worker, node: self.clone() })
            .add_service(health)
            .add_service(reflection().build_v1().map_err(unreflected)?)
            .add_service(reflection().build_v1alpha().map_err(unreflected)?);
        let tokens = self.tokens.clone();
        let is_local = listener.local_addr().is_ok_and(|own| own.ip().is_loopback());
        let layers = ServiceBuilder::new().layer_fn(Observe).layer_fn(move |inner| Guard {
            inner,
            tokens: tokens.clone(),
            is_local,
        });
        let peers = self.peers.clone();
        let layers = layers.layer_fn(move |inner| Gate { inner, peers: peers.clone() });
        let router = Server::builder()
            .accept_http1(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(6 * KEEPALIVE))
            .layer(layers.map_response(boxed).layer(catch_panics()))
            .add_routes(routes);

        let stopping = CancellationToken::new();
        let sockets = connections::accept(listener);
        let calls = match &self.tls {
            Some(tls) => router.serve_with_incoming_shutdown(tls.accept(sockets), stopping.cancelled()).boxed(),
            None => router.serve_with_incoming_shutdown(sockets, stopping.cancelled()).boxed(),
        };
        let drain = async {
            tokio::select! { () = stop => {}, () = self.report_readiness(&reporter) => {} }
            reporter.set_service_status(probes::READINESS, ServingStatus::NotServing).await;
            stopping.cancel();
            tokio::time::sleep(self.limits.drain_time).await;
            tracing::warn!("stopping with calls or jobs still running (--drain)");
        };
        tokio::select! {
            (served, ()) = async { (calls.await, self.jobs.drain().await) } => served.map_err(|error| Error::fault("serve", error)),
            () = drain => Ok(()),
            () = self.peers.watch() => Ok(()),
            () = self.store.upkeep().run_in_background() => Ok(()),
        }
    }
}

fn boxed<B: http_body::Body<Data = bytes::Bytes, Error: Into<tower::BoxError>> + Send + 'static>(
    response: http::Response<B>,
) -> http::Response<Body> {
    response.map(Body::new)
}

type PanicHandler = fn(Box<dyn std::any::Any + Send>) -> http::Response<Body>;

/// A layer that turns a panic into an `Internal` error, so that only the call that panicked fails.
fn catch_panics() -> CatchPanicLayer<PanicHandler> {
    CatchPanicLayer::custom(|_| Status::internal(PANIC_MESSAGE).into_http())
}
