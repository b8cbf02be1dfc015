//! Ranges of keys: the range that a scan reads, and the part of it that remains after a page.

use std::ops::Bound;

use crate::{Direction, IndexId, KeyError, Value, encode, entry_prefix, tag};

/// The keys from `start` up to `end`. Every constructor ensures `start <= end`. The two ends need not be valid keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyRange {
    /// Inclusive.
    pub start: Vec<u8>,
    /// Exclusive.
    pub end: Vec<u8>,
}

impl KeyRange {
    /// Builds the key range of the entries of `index` whose leading components (indexed values) equal `prefix`, and
    /// whose next component lies between `lower` and `upper`.
    ///
    /// `lower` and `upper` compare by value, whatever the component's direction. If either is given, entries with null
    /// in that component are left out. The prefix can hold null, but a bound must not be null. If `lower` exceeds
    /// `upper`, the range is empty.
    pub fn new(
        index: IndexId,
        directions: &[Direction],
        prefix: &[Value],
        lower: Bound<&Value>,
        upper: Bound<&Value>,
    ) -> Result<Self, KeyError> {
        let base = entry_prefix(index, directions, prefix)?;
        let whole = Self::with_prefix(&base);
        if let (Bound::Unbounded, Bound::Unbounded) = (lower, upper) {
            return Ok(whole);
        }
        let direction = *directions.get(prefix.len()).ok_or(KeyError::NothingToBound)?;
        let lower = match (lower, upper) {
            (Bound::Included(Value::Null) | Bound::Excluded(Value::Null), _)
            | (_, Bound::Included(Value::Null) | Bound::Excluded(Value::Null)) => return Err(KeyError::NullBound),
            // Null is the least value, so an upper bound alone would include it. Exclude it explicitly.
            (Bound::Unbounded, _) => Bound::Excluded(&Value::Null),
            _ => lower,
        };

        let holding = |value: &Value| {
            let mut bytes = base.clone();
            encode::component(&mut bytes, value, direction).map(|()| Self::with_prefix(&bytes))
        };
        let (first, last) = match direction {
            Direction::Ascending => (lower, upper),
            Direction::Descending => (upper, lower),
        };
        let start = match first {
            Bound::Included(value) => holding(value)?.start,
            Bound::Excluded(value) => holding(value)?.end,
            Bound::Unbounded => whole.start,
        };
        let end = match last {
            Bound::Included(value) => holding(value)?.end,
            Bound::Excluded(value) => holding(value)?.start,
            Bound::Unbounded => whole.end,
        };
        Ok(Self::between(start, end))
    }

    /// Returns the range of keys that start with `prefix`. The prefix must not end in the middle of the header or of an
    /// encoded value. Valid examples are the output of `record::write_node_prefix`, an [`entry_prefix`], and an entry's
    /// [`unique_prefix`](crate::Entry::unique_prefix).
    pub fn with_prefix(prefix: &[u8]) -> Self {
        Self { start: prefix.to_vec(), end: [prefix, &[tag::AFTER_ALL]].concat() }
    }

    /// Returns the part of this range strictly after `key`, for resuming a forward scan. The result always lies within
    /// this range, even if `key` does not.
    #[must_use]
    pub fn after(self, key: &[u8]) -> Self {
        let successor = [key, &[0]].concat();
        Self::between(self.start.max(successor), self.end)
    }

    /// Returns the part of this range strictly before `key`, for resuming a reverse scan. The result always lies within
    /// this range, even if `key` does not.
    #[must_use]
    pub fn before(self, key: &[u8]) -> Self {
        Self::between(self.start, self.end.min(key.to_vec()))
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start.as_slice() <= key && key < self.end.as_slice()
    }

    /// Whether the range contains no byte string at all.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// The range from `start` to `end`, or an empty one if `start > end`, which would make `BTreeMap::range` panic.
    fn between(start: Vec<u8>, end: Vec<u8>) -> Self {
        if start <= end { Self { start, end } } else { Self { end: start.clone(), start } }
    }
}
