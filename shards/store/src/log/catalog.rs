//! The names of types, and the definitions of indexes. Entries carry their logseq, so one catalog serves all snapshots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use backsight_key::IndexId;

use crate::format::{CatalogEntries, TypeName};
use crate::limits::FIRST_NAMED_TAG;
use crate::{Index, Logseq, Result, StoreError, TypeTag};

#[derive(Clone, Debug, Default)]
pub(crate) struct Catalog {
    names: BTreeMap<u32, TypeName>,
    tags: BTreeMap<String, u32>,
    reserved: BTreeSet<u32>,
    indexes: BTreeMap<IndexId, Arc<Index>>,
}

impl Catalog {
    pub(super) fn apply(&mut self, entries: &CatalogEntries) -> Result<()> {
        for entry in &entries.types {
            self.tags.insert(entry.name.clone(), entry.tag);
            self.names.insert(entry.tag, entry.clone());
        }
        self.reserved.extend(&entries.reserved_tags);
        for entry in &entries.indexes {
            self.indexes.insert(IndexId(entry.id), Arc::new(Index::from_format(entry)?));
        }
        Ok(())
    }

    pub(super) fn to_format(&self) -> CatalogEntries {
        CatalogEntries {
            types: self.names.values().cloned().collect(),
            reserved_tags: self.reserved.iter().copied().collect(),
            indexes: self.indexes.values().map(|index| index.to_format()).collect(),
        }
    }

    pub(crate) fn tag_of(&self, name: &str, at: Logseq) -> Option<TypeTag> {
        let entry = self.names.get(self.tags.get(name)?)?;
        (entry.logseq <= at.0).then_some(TypeTag(entry.tag))
    }

    /// The name of a tag. A new name never gets a tag that is in use, so a record's type has the same name at every
    /// snapshot.
    pub(crate) fn name_of(&self, tag: TypeTag) -> Option<&str> {
        self.names.get(&tag.0).map(|entry| entry.name.as_str())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = (&str, TypeTag, Logseq)> {
        self.names.values().map(|entry| (entry.name.as_str(), TypeTag(entry.tag), Logseq(entry.logseq)))
    }

    pub(crate) fn indexes_at(&self, at: Logseq) -> impl Iterator<Item = &Arc<Index>> {
        self.indexes.values().filter(move |index| index.created <= at && index.dropped.is_none_or(|end| at < end))
    }

    pub(crate) fn index(&self, name: &str, at: Logseq) -> Result<&Arc<Index>> {
        self.indexes_at(at).find(|index| index.name == name).ok_or_else(|| {
            let known: Vec<_> = self.indexes_at(at).map(|index| index.name.as_str()).collect();
            let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
            StoreError::NotFound(format!("there is no index `{name}` at snapshot {at}; it has {known}"))
        })
    }

    pub(crate) fn next_index_id(&self) -> IndexId {
        IndexId(self.indexes.last_key_value().map_or(1, |(id, _)| id.0 + 1))
    }
}

/// Assigns tags to the types of one write, in the order of its commits.
pub(crate) struct Tagger<'a> {
    catalog: &'a Catalog,
    /// The next tag to try. Every tag from `FIRST_NAMED_TAG` up to, but not including, this one is in use.
    next: u32,
    reserved: BTreeSet<u32>,
    named: Vec<TypeName>,
}

impl<'a> Tagger<'a> {
    pub(crate) fn new(catalog: &'a Catalog) -> Self {
        let next = catalog.names.last_key_value().map_or(FIRST_NAMED_TAG, |(tag, _)| tag + 1);
        Self { catalog, next, reserved: BTreeSet::new(), named: Vec::new() }
    }

    /// Records that a user gave this type tag directly as a number, so that the tag is never assigned to a type name.
    pub(crate) fn reserve(&mut self, tag: TypeTag) {
        if tag.0 >= self.next && !self.catalog.reserved.contains(&tag.0) {
            self.reserved.insert(tag.0);
        }
    }

    /// The tag of a name, newly assigned if the catalog lacks the name. Call this only once for each name.
    pub(crate) fn name(&mut self, name: &str, logseq: Logseq) -> TypeTag {
        self.catalog.tag_of(name, Logseq::NEVER).unwrap_or_else(|| {
            while self.catalog.reserved.contains(&self.next) || self.reserved.contains(&self.next) {
                self.next += 1;
            }
            self.named.push(TypeName { name: name.to_owned(), tag: self.next, logseq: logseq.0 });
            self.next += 1;
            TypeTag(self.next - 1)
        })
    }

    pub(crate) fn finish(self) -> CatalogEntries {
        CatalogEntries { types: self.named, reserved_tags: self.reserved.into_iter().collect(), indexes: Vec::new() }
    }
}
