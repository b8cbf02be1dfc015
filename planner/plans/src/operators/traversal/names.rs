//! Encodes a set of graph nodes for the network, in one of two forms: their ids as text, or the numbers that one
//! process has assigned to those ids, delta-encoded.

use backsight_proto::NodeNames;
use backsight_proto::limits::STREAMED_BYTES;
use backsight_runtime::{QueryError, Result};
use backsight_store::{NodeId, Reader};

pub(super) const MESSAGE_BYTES: usize = STREAMED_BYTES;

/// The most graph nodes that one message may carry as numbers. Each number is a varint of at most five bytes.
pub(super) const MESSAGE_NUMBERS: usize = MESSAGE_BYTES / 5;

/// The ids of `nodes`, in messages of about `bytes` each. There is always at least one message.
pub(super) fn pack(reader: &Reader, nodes: &[NodeId], bytes: usize) -> Vec<NodeNames> {
    let mut messages = Vec::new();
    let mut text = Vec::new();
    let mut lengths = Vec::new();
    reader.spell(nodes, |id| {
        if text.len() + 2 * lengths.len() >= bytes {
            messages.push(NodeNames { text: std::mem::take(&mut text).into(), lengths: std::mem::take(&mut lengths) });
        }
        text.extend_from_slice(id);
        lengths.push(id.len() as u32);
    });
    messages.push(NodeNames { text: text.into(), lengths });
    messages
}

pub(super) fn unpack(reader: &Reader, names: Option<&NodeNames>) -> Result<Vec<NodeId>> {
    let Some(names) = names else { return Ok(Vec::new()) };
    let mut rest = &names.text[..];
    let ids: Option<Vec<_>> = names.lengths.iter().map(|length| rest.split_off(..*length as usize)).collect();
    Ok(reader.intern(&ids.ok_or_else(|| QueryError::Invalid("the node ids are shorter than their lengths".into()))?)?)
}

/// Delta-encodes ascending numbers. Most gaps then take one byte.
pub(super) fn gaps(numbers: &[u32]) -> Vec<u32> {
    let mut last = 0;
    numbers.iter().map(|number| number - std::mem::replace(&mut last, *number)).collect()
}

/// The inverse of [`gaps`].
pub(super) fn numbers(mut gaps: Vec<u32>) -> Vec<u32> {
    let mut last = 0_u32;
    for gap in &mut gaps {
        last = last.wrapping_add(*gap);
        *gap = last;
    }
    gaps
}

pub(super) fn unknown_number() -> QueryError {
    QueryError::Invalid("a node's number stands for no id".into())
}
