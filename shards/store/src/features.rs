//! Format versions and features: how a store tells which releases may open it.
//!
//! A store begins at format version 1, which every release reads. A *feature* is something that older releases would
//! get wrong, and the log names each feature that has been turned on. A release refuses a store that names a feature it
//! does not know. The first release does not check that list. So once any feature is on, slots and checkpoints have
//! format version 2, which the first release refuses.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use itertools::Itertools;

use crate::{Result, StoreError};

/// The format versions that this release reads.
pub const FORMAT_VERSIONS: RangeInclusive<u32> = BASE_VERSION..=VERSION_WITH_FEATURES;

/// The version of a store with no features, and of every object that is neither a slot nor a checkpoint.
pub(crate) const BASE_VERSION: u32 = 1;
const VERSION_WITH_FEATURES: u32 = 2;

/// An optional capability of a store. Once a feature is on, only releases that support it can use the store. A feature
/// can never be turned off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// Requires every process to detect gaps in the log, use the store's clock, and respect the leases and sweeps that
    /// are announced in the log.
    SafeWriters,
}

impl Feature {
    /// Every feature of this release.
    pub const ALL: [Self; 1] = [Self::SafeWriters];

    /// The feature's name in the log and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::SafeWriters => "safe-writers",
        }
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl FromStr for Feature {
    type Err = StoreError;

    fn from_str(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|feature| feature.name() == name).ok_or_else(|| {
            let known = Self::ALL.iter().join(", ");
            StoreError::Refused(format!("there is no feature `{name:.100}`; this release has {known}"))
        })
    }
}

/// The features that are on in a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Features(BTreeSet<Feature>);

impl Features {
    /// Turns on the features that a slot or a checkpoint names.
    pub(crate) fn require(&mut self, names: &[String]) -> Result<()> {
        for name in names {
            self.0.insert(name.parse().map_err(|_| {
                StoreError::Unsupported(format!(
                    "the store needs the feature `{name:.100}`, which this release of Backsight lacks; upgrade it"
                ))
            })?);
        }
        Ok(())
    }

    /// Whether a feature is on.
    pub fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    /// The names of the features that are on.
    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(Feature::to_string).collect()
    }

    /// The format version of the store's new slots and checkpoints.
    pub fn format_version(&self) -> u32 {
        if self.0.is_empty() { BASE_VERSION } else { VERSION_WITH_FEATURES }
    }
}
