//! The names of a store's objects.
//!
//! A file's name is 32 hex digits: 24 random ones, then an 8-digit hash of those, called the *mark*. The mark lets a
//! sweep tell the files that Backsight wrote from a user's files with names of the same shape.

use object_store::path::Path;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Entropy;

pub(crate) const LOG: &str = "log";
pub(crate) const CHECKPOINTS: &str = "checkpoints";
pub(crate) const HISTORY: &str = "history";
pub(crate) const SEGMENTS: &str = "segments";
pub(crate) const PARTS: &str = "parts";
pub(crate) const BLOBS: &str = "blobs";
/// The folder of the files that only running jobs need.
pub(crate) const SCRATCH: &str = "scratch";
/// The folder where a local store writes each file before giving it its final name. Other stores have none.
pub const STAGING: &str = "staging";

/// The folders of the files that commits refer to.
pub(crate) const DATA_FOLDERS: [&str; 4] = [SEGMENTS, HISTORY, PARTS, BLOBS];

/// The folders of the files that no commit ever refers to.
pub(crate) const TEMPORARY_FOLDERS: [&str; 2] = [SCRATCH, STAGING];

const NAME_DIGITS: usize = 32;
const RANDOM_DIGITS: usize = 24;

/// The seed of the hash that ends each file's name. It must never change, or a sweep would not recognise existing files
/// as Backsight's.
const MARK_SEED: u64 = u64::from_le_bytes(*b"BKSGname");

pub(crate) fn path(folder: &str, name: &str) -> Path {
    Path::from_iter([folder, name])
}

/// The path of an object that is known by its number. Padding makes names sort as numbers do.
pub(crate) fn numbered(folder: &str, number: u64) -> Path {
    path(folder, &format!("{number:020}"))
}

/// The inverse of [`numbered`].
pub(crate) fn number_of(folder: &str, path: &Path) -> Option<u64> {
    path.filename()?.parse().ok().filter(|number| numbered(folder, *number) == *path)
}

pub(crate) fn is_in(folder: &str, path: &Path) -> bool {
    path.parts().next().is_some_and(|first| first.as_ref() == folder)
}

pub(crate) fn new_name(entropy: &dyn Entropy) -> String {
    with_mark(&entropy.unique_name()[NAME_DIGITS - RANDOM_DIGITS..])
}

fn with_mark(random: &str) -> String {
    format!("{random}{:08x}", xxh3_64_with_seed(random.as_bytes(), MARK_SEED) as u32)
}

/// Checks whether the file's name ends in the hash of its random digits, which shows that Backsight wrote the file.
/// Names from the first release of Backsight have no such hash.
pub(crate) fn is_marked(path: &Path) -> bool {
    digits(path).is_some_and(|name| with_mark(&name[..RANDOM_DIGITS]) == name)
}

/// Whether the first release could have generated this file's name. It used version 4 UUIDs.
pub(crate) fn is_uuid(path: &Path) -> bool {
    digits(path).and_then(|name| uuid::Uuid::try_parse(name).ok()).is_some_and(|uuid| {
        uuid.get_version() == Some(uuid::Version::Random) && uuid.get_variant() == uuid::Variant::RFC4122
    })
}

/// Checks whether the file's name has a form that some release of Backsight generates.
pub(crate) fn has_our_shape(path: &Path) -> bool {
    digits(path).is_some()
}

fn digits(path: &Path) -> Option<&str> {
    let (name, suffix) = path.filename()?.split_at_checked(NAME_DIGITS).filter(|_| path.parts().count() == 2)?;
    let is_piece = suffix.strip_prefix('-').is_some_and(|number| number.parse::<u64>().is_ok());
    (name.bytes().all(|byte| byte.is_ascii_hexdigit()) && (matches!(suffix, "" | ".parquet") || is_piece))
        .then_some(name)
}

#[test]
fn the_mark_is_frozen_and_other_names_lack_it() {
    let name = with_mark("0123456789abcdef01234567");
    assert_eq!(name, "0123456789abcdef01234567d0812120");
    for suffix in ["", ".parquet", "-12"] {
        assert!(is_marked(&path(PARTS, &format!("{name}{suffix}"))));
    }
    let md5 = path(PARTS, "d41d8cd98f00b204e9800998ecf8427e");
    assert!(has_our_shape(&md5) && !is_marked(&md5));
    for other in [format!("parts/{name}.csv"), format!("parts/mine/{name}"), format!("parts/é{}", &name[2..])] {
        assert!(!has_our_shape(&Path::parse(other).unwrap()));
    }
}
