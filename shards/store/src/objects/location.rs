//! Where a store is: a folder or an S3 prefix.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use object_store::prefix::PrefixStore;

use super::folder::{SyncedFolder, create_folder};
use crate::{Entropy, Result, StoreError};

/// The place that holds a store.
#[derive(Clone, Debug)]
pub enum Location {
    /// A local folder.
    Folder(PathBuf),
    /// A prefix in a bucket. Endpoint and credentials come from the `AWS_*` variables or an AWS profile.
    S3 {
        /// The bucket.
        bucket: String,
        /// The prefix, which may be empty.
        prefix: Path,
    },
    /// Any other object store that has put-if-absent.
    Custom(Arc<dyn ObjectStore>),
}

impl Location {
    /// Connects to the place, making the folder if `create` is set.
    ///
    /// In a folder store, each put is written to the [`STAGING`](crate::STAGING) folder and synced before it gets its
    /// final name.
    pub fn connect(&self, create: bool, entropy: &Arc<dyn Entropy>) -> Result<Arc<dyn ObjectStore>> {
        let cannot_open = |cause: &dyn fmt::Display| StoreError::Refused(format!("cannot open {self}: {cause}"));
        match self {
            Self::Folder(root) if root.exists() && !root.is_dir() => Err(cannot_open(&"it is a file, not a folder")),
            Self::Folder(root) if !root.exists() && !create => Err(self.holds_no_store()),
            Self::Folder(root) => {
                create_folder(root).map_err(|error| cannot_open(&error))?;
                Ok(Arc::new(SyncedFolder::open(root, Arc::clone(entropy)).map_err(|error| cannot_open(&error))?))
            }
            Self::S3 { bucket, prefix } => {
                let bucket = backsight_s3::connect(bucket).map_err(|error| cannot_open(&error))?;
                Ok(Arc::new(PrefixStore::new(bucket, prefix.clone())))
            }
            Self::Custom(store) => Ok(Arc::clone(store)),
        }
    }

    /// Whether `self` and `other` are known to be the same location.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Folder(a), Self::Folder(b)) => {
                a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
            }
            (Self::S3 { .. }, Self::S3 { .. }) => self.to_string() == other.to_string(),
            _ => false,
        }
    }

    pub(crate) fn holds_no_store(&self) -> StoreError {
        StoreError::NotFound(format!("there is no store at {self}; `init`, `import`, `load` or `serve` makes one"))
    }
}

impl FromStr for Location {
    type Err = StoreError;

    fn from_str(text: &str) -> Result<Self> {
        let refused = || StoreError::Refused(format!("`{text}` is neither a folder nor s3://BUCKET/PREFIX"));
        match text.split_once("://") {
            None if !text.is_empty() => Ok(Self::Folder(text.into())),
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
                if bucket.is_empty() || !bucket.bytes().all(plain) {
                    return Err(refused());
                }
                Ok(Self::S3 { bucket: bucket.to_owned(), prefix: Path::parse(prefix).map_err(|_| refused())? })
            }
            _ => Err(refused()),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(root) => root.display().fmt(formatter),
            Self::S3 { bucket, prefix } => write!(formatter, "s3://{bucket}/{prefix}"),
            Self::Custom(store) => write!(formatter, "{store}"),
        }
    }
}
