//! The frame around every stored object that is not Parquet.
//!
//! ```text
//! "BKSG" | format version, u32 LE | protobuf message | checksum, u64 LE
//! ```
//!
//! The checksum is XXH3-64 of all the bytes before it. Its seed is the hash of the object's path, so an object that was
//! copied over another is detected too. To *seal* a message is to put it in this frame.

use bytes::Bytes;
use object_store::path::Path;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_64_with_seed};

use crate::features::{BASE_VERSION, FORMAT_VERSIONS};
use crate::{Result, StoreError};

pub(crate) const MAGIC: &[u8; 4] = b"BKSG";

pub(crate) fn seal(path: &Path, message: &impl Message) -> Bytes {
    seal_as(BASE_VERSION, path, message)
}

/// Like [`seal`], wraps a protobuf message in a header and a checksum. The message has a single field, number 1, which
/// holds `data`. The data is not copied.
pub(crate) fn seal_bytes(path: &Path, data: Vec<Bytes>) -> Vec<Bytes> {
    let mut head = [*MAGIC, BASE_VERSION.to_le_bytes()].concat();
    encode_key(1, WireType::LengthDelimited, &mut head);
    encode_varint(data.iter().map(|piece| piece.len() as u64).sum(), &mut head);
    let mut pieces = [vec![head.into()], data].concat();
    let mut hasher = Xxh3::with_seed(seed(path));
    pieces.iter().for_each(|piece| hasher.update(piece));
    pieces.push(Bytes::copy_from_slice(&hasher.digest().to_le_bytes()));
    pieces
}

/// Like [`seal`], wraps a message in a header and a checksum, but with the given format version in the header. Slots
/// and checkpoints use their store's current format version.
pub(crate) fn seal_as(version: u32, path: &Path, message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(message.encoded_len() + 16);
    bytes.extend([*MAGIC, version.to_le_bytes()].as_flattened());
    // Only a buffer that cannot grow makes this fail.
    let _ = message.encode(&mut bytes);
    bytes.extend(checksum(path, &bytes));
    bytes.into()
}

pub(crate) fn unseal<M: Message + Default>(path: &Path, bytes: &Bytes) -> Result<M> {
    let parts = bytes.split_last_chunk::<8>().and_then(|(framed, sum)| {
        let (version, body) = framed.strip_prefix(MAGIC)?.split_first_chunk::<4>()?;
        Some((framed, sum, u32::from_le_bytes(*version), body))
    });
    let (framed, sum, version, body) = parts.ok_or_else(|| StoreError::damaged(path, "it is no Backsight object"))?;
    if *sum != checksum(path, framed) {
        return Err(StoreError::damaged(path, "its checksum does not match"));
    }
    if !FORMAT_VERSIONS.contains(&version) {
        return Err(StoreError::unknown_version(path, version));
    }
    M::decode(bytes.slice_ref(body)).map_err(|error| StoreError::damaged(path, error))
}

fn checksum(path: &Path, framed: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(framed, seed(path)).to_le_bytes()
}

fn seed(path: &Path) -> u64 {
    xxh3_64(path.as_ref().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{ContentPiece, Genesis};

    #[test]
    fn bytes_sealed_where_they_lie_are_the_same_object() {
        let path = Path::from("blobs/a-0");
        for length in [1, 100, 300, 70_000] {
            let data = Bytes::from_iter((0..length).map(|at| at as u8));
            let pieces = seal_bytes(&path, vec![data.slice(..length / 3), data.slice(length / 3..)]);
            assert_eq!(pieces.concat(), seal(&path, &ContentPiece { data }));
        }
    }

    #[test]
    fn any_flipped_bit_cut_or_move_is_noticed() {
        let path = Path::from("log/0");
        let sealed = seal(&path, &Genesis { shards: 8 });
        assert_eq!(unseal::<Genesis>(&path, &sealed).unwrap().shards, 8);
        assert!(unseal::<Genesis>(&Path::from("log/1"), &sealed).is_err());
        for at in 0..sealed.len() {
            let mut flipped = sealed.to_vec();
            flipped[at] ^= 1;
            assert!(matches!(unseal::<Genesis>(&path, &flipped.into()), Err(StoreError::Damaged { .. })));
            assert!(matches!(unseal::<Genesis>(&path, &sealed.slice(..at)), Err(StoreError::Damaged { .. })));
        }
    }

    #[test]
    fn another_format_version_is_refused_by_name() {
        let path = Path::from("log/0");
        let error = unseal::<Genesis>(&path, &seal_as(9, &path, &())).unwrap_err();
        assert!(error.to_string().contains("log/0 has format version 9"), "{error}");
    }
}
