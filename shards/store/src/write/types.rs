//! The types that a load uses. Names get their tags only when the load is fitted onto a manifest.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::format::CatalogEntries;
use crate::limits::{FIRST_NAMED_TAG, MAX_TYPES_PER_LOAD, check_name};
use crate::log::{Manifest, Tagger};
use crate::{Logseq, Result, StoreError, TypeRef, TypeTag};

#[derive(Default)]
pub(super) struct TypeUses {
    /// For each name, its number within the load and the first commit that uses it.
    names: BTreeMap<String, (u32, u32)>,
    /// For each tag that a name could take, the first commit that uses it.
    tags: BTreeMap<TypeTag, u32>,
}

impl TypeUses {
    /// Returns the tag, and for a name its number from 1 in place of one.
    #[inline]
    pub(super) fn note(&mut self, type_ref: TypeRef<'_>, commit: u32) -> Result<(TypeTag, u32)> {
        let noted = match type_ref {
            TypeRef::Tag(tag) if tag.0 < FIRST_NAMED_TAG => return Ok((tag, 0)),
            TypeRef::Tag(tag) => {
                self.tags.entry(tag).or_insert(commit);
                (tag, 0)
            }
            TypeRef::Name(name) => {
                if let Some((number, _)) = self.names.get(name) {
                    return Ok((TypeTag(0), *number));
                }
                check_name("a type name", name)?;
                let number = self.names.len() as u32 + 1;
                self.names.insert(name.to_owned(), (number, commit));
                (TypeTag(0), number)
            }
        };
        if self.names.len() + self.tags.len() > MAX_TYPES_PER_LOAD {
            let kinds = format!("type names and tags from {FIRST_NAMED_TAG} up");
            return Err(StoreError::Refused(format!("a load may use at most {MAX_TYPES_PER_LOAD} {kinds}")));
        }
        Ok(noted)
    }

    /// The tag of each name by its number less one, and what the catalog gains.
    pub(super) fn resolve(&self, manifest: &Manifest) -> (Vec<TypeTag>, CatalogEntries) {
        let (mut tagger, mut tags) = (Tagger::new(&manifest.catalog), vec![TypeTag(0); self.names.len()]);
        let mut numbers = self.tags.iter().sorted_by_key(|(_, commit)| **commit).peekable();
        for (name, (number, commit)) in self.names.iter().sorted_by_key(|(_, (_, commit))| *commit) {
            numbers.peeking_take_while(|(_, used)| *used <= commit).for_each(|(tag, _)| tagger.reserve(*tag));
            tags[*number as usize - 1] = tagger.name(name, Logseq(manifest.logseq.next().0 + u64::from(*commit)));
        }
        numbers.for_each(|(tag, _)| tagger.reserve(*tag));
        (tags, tagger.finish())
    }
}
