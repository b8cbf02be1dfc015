//! What datafusion-distributed needs in order to send a stage to another node: channels, and a codec for our leaves.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, WorkerChannel};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::FutureExt;
use http::Request;
use tokio::sync::watch;
use tonic::body::Body;
use tower::ServiceExt;
use url::Url;

use crate::exec::Exec;
use crate::{LeafExec, LeafKind, QueryError, Resources};

/// The header that tells a worker that a stage calls no SQL function. The worker then skips registering the functions,
/// which would take longer than all the rest of starting the stage.
pub const NO_FUNCTIONS: &str = "backsight-no-functions";

/// Decodes a leaf from the output of [`Leaf::encode`](crate::Leaf::encode) on another node.
pub type DecodeLeaf = fn(LeafKind, &[u8], &Arc<Resources>) -> Result<LeafExec>;

/// The URL by which datafusion-distributed knows the node at an address.
pub fn url(address: &str) -> crate::Result<Url> {
    Url::parse(&format!("http://{address}")).map_err(|error| QueryError::Internal(format!("{address}: {error}")))
}

/// Makes datafusion-distributed use the cluster's channels, because its default channels have no timeouts or keepalive.
pub struct Channels {
    resources: Arc<Resources>,
    /// How many nodes have yet to accept their task.
    waiting: Option<watch::Sender<usize>>,
}

impl Channels {
    /// Creates a resolver that finds the gRPC channel to each other node of the cluster.
    pub fn new(resources: &Arc<Resources>) -> Self {
        Self { resources: Arc::clone(resources), waiting: None }
    }

    /// Decrements `waiting` each time a node accepts its task.
    pub fn counting_down(self, waiting: watch::Sender<usize>) -> Self {
        Self { waiting: Some(waiting), ..self }
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, wanted: &Url) -> Result<Box<dyn WorkerChannel>> {
        let address =
            format!("{}:{}", wanted.host_str().unwrap_or_default(), wanted.port_or_known_default().unwrap_or(0));
        let channel = self.resources.cluster.channel(&address).map_err(QueryError::for_the_wire)?;
        let waiting = self.waiting.clone();
        let call = move |request: Request<Body>| {
            let waiting = waiting.clone().filter(|_| request.uri().path().ends_with("/ExecuteTask"));
            channel.clone().oneshot(request).inspect(move |_| {
                waiting.iter().for_each(|waiting| waiting.send_modify(|count| *count = count.saturating_sub(1)));
            })
        };
        Ok(create_worker_client(BoxCloneSyncChannel::new(tower::service_fn(call))))
    }
}

/// Encodes a leaf's schema as Arrow IPC, for the leaf's message.
pub fn encode_schema(schema: &Schema) -> Result<Bytes> {
    Ok(StreamWriter::try_new(Vec::new(), schema)?.into_inner()?.into())
}

/// The inverse of [`encode_schema`].
pub fn decode_schema(bytes: &[u8]) -> Result<SchemaRef> {
    Ok(StreamReader::try_new(bytes, None)?.schema())
}

/// Serialises a leaf (a source of rows) for another node: one byte for its `LeafKind`, followed by the leaf's own
/// bytes.
#[derive(Debug)]
pub struct Codec(Arc<Resources>);

impl Codec {
    /// Creates a codec whose decoded operators run with this node's `resources`.
    pub fn new(resources: &Arc<Resources>) -> Self {
        Self(Arc::clone(resources))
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
        let kinds = [LeafKind::Fragment, LeafKind::SqlScan];
        match kinds.into_iter().find(|kind| bytes.first() == Some(&(*kind as u8))) {
            Some(kind) => Ok(Arc::new((self.0.decode_leaf)(kind, &bytes[1..], &self.0)?)),
            None => internal_err!("a stage has a leaf of no known kind"),
        }
    }

    fn try_encode(&self, node: Exec, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let Some((kind, body)) = node.downcast_ref::<LeafExec>().and_then(LeafExec::encode) else {
            return internal_err!("{} cannot be sent to another node", node.name());
        };
        out.push(kind as u8);
        out.extend(body);
        Ok(())
    }
}
