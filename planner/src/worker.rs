//! What datafusion-distributed needs of a node: a codec for our leaves, our functions, and channels to the others.

use std::sync::Arc;

use arrow::datatypes::Schema;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use async_trait::async_trait;
use backsight_proto::{Fragment, Leaf};
use bytes::Bytes;
use datafusion::common::{Statistics, internal_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, DistributedExt, Worker, WorkerChannel, WorkerQueryContext};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::FutureExt;
use http::{HeaderMap, Request};
use prost::Message;
use tokio::sync::watch;
use tonic::body::Body;
use tower::ServiceExt;
use url::Url;

use crate::QueryError;
use crate::engine::Services;
use crate::operators::exec::Exec;
use crate::operators::fragment::FragmentExec;
use crate::sql::{LeafExec, session};

/// The first byte of an encoded leaf.
const FRAGMENT: u8 = 1;
const LEAF: u8 = 2;

/// The header of a stage that names no function. Registering them all would take longer than the rest of its start.
pub(crate) const NO_FUNCTIONS: &str = "backsight-no-functions";

pub(crate) fn worker(services: &Arc<Services>) -> Worker {
    // The services own the worker.
    let (weak, runtime) = (Arc::downgrade(services), Arc::clone(&services.runtime));
    let session = move |mut query: WorkerQueryContext| {
        let services = weak.upgrade().ok_or_else(|| internal_datafusion_err!("the node has stopped"));
        std::future::ready(services.and_then(|services| {
            // The library's default session is costly to build, and has DataFusion's own `sum`.
            let config = services.with_limits(query.builder.config().take().unwrap_or_default());
            let mut builder = SessionStateBuilder::new().with_config(config);
            if !query.headers.contains_key(NO_FUNCTIONS) {
                builder = session::with_functions(builder)?;
            }
            Ok(builder
                .with_runtime_env(Arc::clone(&services.runtime))
                .with_distributed_user_codec(Codec::new(&services))
                .with_distributed_channel_resolver(Channels::new(&services))
                .with_distributed_passthrough_headers(of_trace(&query.headers))?
                .build())
        }))
    };
    Worker::from_session_builder(session).with_runtime_env(runtime)
}

/// The library makes its calls from tasks of its own, which are in no span, so a call's place in a trace is passed on.
fn of_trace(headers: &HeaderMap) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| ["traceparent", "tracestate"].contains(&name.as_str()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

pub(crate) fn url(address: &str) -> crate::Result<Url> {
    Url::parse(&format!("http://{address}")).map_err(|error| QueryError::Internal(format!("{address}: {error}")))
}

/// The cluster's own channels, which unlike the library's have timeouts and keepalive.
pub(crate) struct Channels {
    services: Arc<Services>,
    /// Counts down as nodes take up their tasks.
    waiting: Option<watch::Sender<usize>>,
}

impl Channels {
    pub(crate) fn new(services: &Arc<Services>) -> Self {
        Self { services: Arc::clone(services), waiting: None }
    }

    pub(crate) fn counting_down(self, waiting: watch::Sender<usize>) -> Self {
        Self { waiting: Some(waiting), ..self }
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, wanted: &Url) -> Result<Box<dyn WorkerChannel>> {
        let find = || {
            let ownership = self.services.cluster.ownership();
            ownership
                .members()
                .iter()
                .find(|member| url(&member.address).is_ok_and(|url| url == *wanted))?
                .channel
                .clone()
        };
        if find().is_none() {
            // The coordinator may have seen a node come up before this one has.
            self.services.cluster.recheck().await;
        }
        let lost = || {
            DataFusionError::Execution(QueryError::Lost(format!("{wanted} is not among the healthy nodes")).to_wire())
        };
        let (channel, waiting) = (find().ok_or_else(lost)?, self.waiting.clone());
        let call = move |request: Request<Body>| {
            let waiting = waiting.clone().filter(|_| request.uri().path().ends_with("/ExecuteTask"));
            channel.clone().oneshot(request).inspect(move |_| {
                waiting.iter().for_each(|waiting| waiting.send_modify(|count| *count = count.saturating_sub(1)));
            })
        };
        Ok(create_worker_client(BoxCloneSyncChannel::new(tower::service_fn(call))))
    }
}

/// The columns of a leaf, as its message holds them.
pub(crate) fn encode_schema(schema: &Schema) -> Result<Bytes> {
    Ok(StreamWriter::try_new(Vec::new(), schema)?.into_inner()?.into())
}

#[derive(Debug)]
pub(crate) struct Codec(Arc<Services>);

impl Codec {
    pub(crate) fn new(services: &Arc<Services>) -> Self {
        Self(Arc::clone(services))
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Exec],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Exec> {
        let schema = |bytes: &[u8]| StreamReader::try_new(bytes, None).map(|reader| reader.schema());
        let torn = |error| internal_datafusion_err!("{error}");
        match bytes.split_first() {
            Some((&FRAGMENT, rest)) => {
                let fragment = Fragment::decode(rest).map_err(torn)?;
                let schema = schema(&fragment.schema)?;
                Ok(Arc::new(FragmentExec::new(fragment, schema, &self.0)))
            }
            Some((&LEAF, rest)) => {
                let leaf = Leaf::decode(rest).map_err(torn)?;
                let schema = schema(&leaf.schema)?;
                Ok(Arc::new(LeafExec::new(leaf, Arc::clone(&schema), Statistics::new_unknown(&schema), &self.0, None)?))
            }
            _ => internal_err!("a stage has a leaf of no known kind"),
        }
    }

    fn try_encode(&self, node: Exec, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let (kind, body) = match (node.downcast_ref::<FragmentExec>(), node.downcast_ref::<LeafExec>()) {
            (Some(exec), _) => (FRAGMENT, exec.fragment.encode_to_vec()),
            (_, Some(exec)) => (LEAF, exec.leaf.encode_to_vec()),
            _ => return internal_err!("{} cannot be sent to another node", node.name()),
        };
        out.push(kind);
        out.extend(body);
        Ok(())
    }
}
