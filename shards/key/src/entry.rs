//! The key of one artifact in one index.
//!
//! ```text
//! header | component | … | component | artifact id: ascending text
//! '-------- unique prefix ---------'
//! ```

use crate::{Direction, IndexId, KeyError, KeyKind, Value, check_len, decode, encode, header, tag};

/// Builds the key under which `index` lists `artifact_id`. `values` holds the artifact's value for each indexed field,
/// and `directions` each field's sort direction.
pub fn entry_key(
    index: IndexId,
    directions: &[Direction],
    values: &[Value],
    artifact_id: &str,
) -> Result<Vec<u8>, KeyError> {
    if values.len() < directions.len() {
        return Err(KeyError::Arity { components: directions.len(), values: values.len() });
    }
    let mut key = entry_prefix(index, directions, values)?;
    encode::framed(&mut key, tag::TEXT, artifact_id.as_bytes());
    check_len(&key)?;
    Ok(key)
}

/// The prefix shared by all the keys of `index` whose leading components equal `values`, and by no other key.
pub fn entry_prefix(index: IndexId, directions: &[Direction], values: &[Value]) -> Result<Vec<u8>, KeyError> {
    /// An initial capacity that holds a few short components and an id.
    const USUAL_LEN: usize = 64;

    if values.len() > directions.len() {
        return Err(KeyError::Arity { components: directions.len(), values: values.len() });
    }
    let mut prefix = Vec::with_capacity(USUAL_LEN);
    prefix.extend_from_slice(&header::encode(KeyKind::Index, index));
    for (value, direction) in values.iter().zip(directions) {
        encode::component(&mut prefix, value, *direction)?;
    }
    Ok(prefix)
}

/// A decoded entry key. A key records the type and direction of each component, so decoding does not need the index's
/// definition.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry<'a> {
    /// The index that holds the entry.
    pub index: IndexId,
    /// The direction of each component.
    pub directions: Vec<Direction>,
    /// The value of each component.
    pub values: Vec<Value>,
    /// The artifact that the entry lists.
    pub artifact_id: String,
    /// The key without its artifact id. Two entries share it exactly when their index and all their values are equal.
    pub unique_prefix: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Reads `key`, refusing any bytes that [`entry_key`] would not write.
    pub fn parse(key: &'a [u8]) -> Result<Self, KeyError> {
        let (kind, index, mut rest) = header::split(key)?;
        if kind != KeyKind::Index {
            return Err(KeyError::WrongKind { expected: "an index", found: kind });
        }
        let mut directions = Vec::new();
        let mut values = Vec::new();
        loop {
            match decode::component(rest)? {
                (Value::Text(artifact_id), Direction::Ascending, []) => {
                    let unique_prefix = &key[..key.len() - rest.len()];
                    return Ok(Self { index, directions, values, artifact_id, unique_prefix });
                }
                (_, _, []) => return Err(KeyError::Malformed("it does not end with an artifact id")),
                (value, direction, after) => {
                    values.push(value);
                    directions.push(direction);
                    rest = after;
                }
            }
        }
    }

    /// Whether any component is null. In a unique index, such an entry never conflicts with another entry.
    pub fn has_null(&self) -> bool {
        self.values.contains(&Value::Null)
    }
}
