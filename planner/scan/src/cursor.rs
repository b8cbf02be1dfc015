//! Cursors for paging. A cursor holds all that the next page needs, so nodes keep no state between pages.
//!
//! `docs/formats.md` specifies the bytes.

use backsight_runtime::{Result, refuse};
use base64::prelude::*;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

const VERSION: u8 = 1;

/// Where a page of a result starts.
#[derive(Clone, PartialEq, Message)]
pub struct Cursor {
    /// A hash of the store's id.
    #[prost(fixed64, tag = "1")]
    pub store: u64,
    /// A hash of the query.
    #[prost(fixed64, tag = "2")]
    pub query: u64,
    /// The logseq of the snapshot that every page reads.
    #[prost(uint64, tag = "3")]
    pub snapshot: u64,
    /// How many rows the earlier pages had. This is enough to resume, at the cost of computing those rows again.
    #[prost(uint64, tag = "4")]
    pub rows: u64,
    /// The sort key of the last row sent, if the query's scan can seek straight past it.
    #[prost(bytes = "vec", optional, tag = "5")]
    pub position: Option<Vec<u8>>,
    /// When the snapshot was committed. This detects a copy of the store that has diverged, and so has a different
    /// commit with the same logseq.
    #[prost(sfixed64, optional, tag = "6")]
    pub committed_at: Option<i64>,
}

impl Cursor {
    /// The cursor as text. The version is the first byte, so a token never starts with `-`, which would look like a
    /// flag.
    pub fn token(&self) -> String {
        let mut bytes = [&[VERSION], self.encode_to_vec().as_slice()].concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// Reads a token, and refuses one that was not made for this query on this store.
    pub(crate) fn parse(token: &str, store: u64, query: u64) -> Result<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        let checked = bytes.split_last_chunk().filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum);
        let cursor = match checked.and_then(|(body, _)| body.split_first()) {
            Some((&VERSION, body)) => Self::decode(body).ok(),
            Some((version, _)) => refuse!("the cursor has version {version}, and this Backsight reads only {VERSION}"),
            None => None,
        };
        match cursor {
            None => refuse!("the cursor is damaged; pass the token exactly as it was given"),
            Some(cursor) if cursor.store != store => refuse!("the cursor is from another store"),
            Some(cursor) if cursor.query != query => refuse!("the cursor is from another plan"),
            Some(cursor) => Ok(cursor),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = "AQkBAAAAAAAAABECAAAAAAAAABgDIKwCKgIA_6MDSOHzTPx4";

    #[test]
    fn the_format_is_frozen() {
        let cursor =
            Cursor { store: 1, query: 2, snapshot: 3, rows: 300, position: Some(vec![0, 255]), committed_at: None };
        assert_eq!(cursor.token(), GOLDEN);
        assert_eq!(Cursor::parse(GOLDEN, 1, 2).unwrap(), cursor);
    }

    #[test]
    fn a_damaged_or_foreign_token_is_refused_with_the_cause() {
        let problem = |token: &str, store, query| Cursor::parse(token, store, query).unwrap_err().to_string();
        assert!(problem(GOLDEN, 9, 2).contains("another store") && problem(GOLDEN, 1, 9).contains("another plan"));
        for at in 0..GOLDEN.len() {
            let other = if &GOLDEN[at..=at] == "A" { "B" } else { "A" };
            assert!(problem(&[&GOLDEN[..at], other, &GOLDEN[at + 1..]].concat(), 1, 2).contains("damaged"));
            assert!(problem(&GOLDEN[..at], 1, 2).contains("damaged"));
        }
    }
}
