//! The record types that a load uses.
//!
//! Records store a type as a number, its *tag*. A type name gets its tag only when the load is rebased, since another
//! writer may register the same name first.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::format::CatalogEntries;
use crate::limits::{FIRST_NAMED_TAG, MAX_TYPES_PER_LOAD, check_name};
use crate::log::{Manifest, Tagger};
use crate::{Logseq, Result, StoreError, TypeRef, TypeTag};

/// A record's type as the load gave it, before type names have been assigned their tags (the numbers that are stored).
#[derive(Clone, Copy)]
pub(super) enum TypeUse {
    Tag(TypeTag),
    /// A type name, identified by its position among the distinct type names of the load.
    Name(u32),
}

impl Default for TypeUse {
    fn default() -> Self {
        Self::Tag(TypeTag(0))
    }
}

impl TypeUse {
    #[inline]
    pub(super) fn to_bits(self) -> u64 {
        match self {
            Self::Tag(tag) => u64::from(tag.0) << 1,
            Self::Name(number) => u64::from(number) << 1 | 1,
        }
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Self {
        if bits & 1 == 0 { Self::Tag(TypeTag((bits >> 1) as u32)) } else { Self::Name((bits >> 1) as u32) }
    }

    /// Returns the type's tag. `named` holds the tag assigned to each of the load's type names, indexed by the number
    /// in `TypeUse::Name`.
    #[inline]
    pub(super) fn tag(self, named: &[TypeTag]) -> Option<TypeTag> {
        match self {
            Self::Tag(tag) => Some(tag),
            Self::Name(number) => named.get(number as usize).copied(),
        }
    }
}

#[derive(Default)]
pub(super) struct TypeUses {
    /// For each type name, its position among the load's type names, and the first commit of the load that uses it.
    names: BTreeMap<String, (u32, u32)>,
    /// The types that the load gave as numbers from `FIRST_NAMED_TAG` up, each with the first commit that uses it.
    /// Those numbers must not be assigned to type names.
    tags: BTreeMap<TypeTag, u32>,
}

impl TypeUses {
    #[inline]
    pub(super) fn note(&mut self, type_ref: TypeRef<'_>, commit: u32) -> Result<TypeUse> {
        let noted = match type_ref {
            TypeRef::Tag(tag) if tag.0 < FIRST_NAMED_TAG => return Ok(TypeUse::Tag(tag)),
            TypeRef::Tag(tag) => {
                self.tags.entry(tag).or_insert(commit);
                TypeUse::Tag(tag)
            }
            TypeRef::Name(name) => {
                if let Some((number, _)) = self.names.get(name) {
                    return Ok(TypeUse::Name(*number));
                }
                check_name("a type name", name)?;
                let number = self.names.len() as u32;
                self.names.insert(name.to_owned(), (number, commit));
                TypeUse::Name(number)
            }
        };
        if self.names.len() + self.tags.len() > MAX_TYPES_PER_LOAD {
            let kinds = format!("type names and tags from {FIRST_NAMED_TAG} up");
            return Err(StoreError::Refused(format!("a load may use at most {MAX_TYPES_PER_LOAD} {kinds}")));
        }
        Ok(noted)
    }

    /// Assigns tags. Returns the tag of each name, indexed by the name's number, and the new catalog entries.
    pub(super) fn resolve(&self, manifest: &Manifest) -> (Vec<TypeTag>, CatalogEntries) {
        let mut tagger = Tagger::new(&manifest.catalog);
        let mut tags = vec![TypeTag(0); self.names.len()];
        let mut numbers = self.tags.iter().sorted_by_key(|(_, commit)| **commit).peekable();
        for (name, (number, commit)) in self.names.iter().sorted_by_key(|(_, (_, commit))| *commit) {
            numbers.peeking_take_while(|(_, used)| *used <= commit).for_each(|(tag, _)| tagger.reserve(*tag));
            tags[*number as usize] = tagger.name(name, Logseq(manifest.logseq.next().0 + u64::from(*commit)));
        }
        numbers.for_each(|(tag, _)| tagger.reserve(*tag));
        (tags, tagger.finish())
    }
}
