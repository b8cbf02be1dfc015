//! Encodes the as-of join, the one operator that SQL adds to DataFusion's, so that a stage with it can be sent to other
//! nodes.

use std::sync::Arc;

use backsight_runtime::exec::Exec;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;

use crate::asof::{AsOfJoinExec, Spec};

/// Encodes an operator as its protobuf message. Scans have a separate codec. Every session must register that codec
/// before this one, because an encoded operator identifies its codec by position.
#[derive(Debug)]
pub struct OperatorCodec;

impl PhysicalExtensionCodec for OperatorCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Exec],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Exec> {
        match (Spec::decode(bytes), inputs) {
            (Ok(spec), [_, _]) => Ok(Arc::new(AsOfJoinExec::new(spec, inputs.to_vec()))),
            _ => internal_err!("a stage has an operator of no known kind"),
        }
    }

    fn try_encode(&self, node: Exec, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let Some(join) = node.downcast_ref::<AsOfJoinExec>() else {
            return internal_err!("{} cannot be sent to another node", node.name());
        };
        out.extend(join.spec.encode_to_vec());
        Ok(())
    }
}
