//! Encodes the operators that SQL adds to DataFusion's, so that stages with them can be sent to other nodes.

use std::sync::Arc;

use backsight_runtime::exec::Exec;
use datafusion::common::{internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;

use crate::asof::{AsOfJoinExec, Spec};
use crate::upstream::compact::CompactExec;

/// Encodes an operator as one byte for its kind, followed by its protobuf message. Scans have a separate codec, which
/// every session must list before this one.
#[derive(Debug)]
pub struct OperatorCodec;

const COMPACT: u8 = 1;
const AS_OF_JOIN: u8 = 2;

impl PhysicalExtensionCodec for OperatorCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Exec],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Exec> {
        match (bytes, inputs) {
            ([COMPACT], [input]) => Ok(Arc::new(CompactExec(Arc::clone(input)))),
            ([AS_OF_JOIN, spec @ ..], [_, _]) => {
                let spec = Spec::decode(spec).map_err(|error| internal_datafusion_err!("{error}"))?;
                Ok(Arc::new(AsOfJoinExec::new(spec, inputs.to_vec())))
            }
            _ => internal_err!("a stage has an operator of no known kind"),
        }
    }

    fn try_encode(&self, node: Exec, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        match node.downcast_ref::<AsOfJoinExec>() {
            Some(join) => out.extend([AS_OF_JOIN].into_iter().chain(join.spec.encode_to_vec())),
            None if node.is::<CompactExec>() => out.push(COMPACT),
            None => return internal_err!("{} cannot be sent to another node", node.name()),
        }
        Ok(())
    }
}
