//! Gives each distinct key of some JSON rows a column number.

use std::collections::HashMap;

/// The keys seen so far. A key's column number is its position in `names`, which is in order of first appearance.
#[derive(Default)]
pub(super) struct Keys {
    pub names: Vec<String>,
    columns: HashMap<String, usize>,
}

impl Keys {
    /// Returns the column number of `key`, which is the member at `position` in its row. Rows mostly list their keys in
    /// the same order, so column number `position` is tried before the hash table.
    #[inline]
    pub fn find(&self, key: &str, position: usize) -> Option<usize> {
        match self.names.get(position) {
            Some(name) if name == key => Some(position),
            _ => self.columns.get(key).copied(),
        }
    }

    /// Adds a new key, and returns its column.
    pub fn add(&mut self, key: &str) -> usize {
        self.columns.insert(key.to_owned(), self.names.len());
        self.names.push(key.to_owned());
        self.names.len() - 1
    }
}
