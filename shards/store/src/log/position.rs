//! Tells whether two processes are reading the same history.
//!
//! The store's id is not enough, since a backup has the same id. But each slot has a random id and records the id of
//! the slot before. So two logs that have the same id in one slot are identical up to that slot.

use super::{Log, Manifest};
use crate::Result;

/// Identifies one slot of a log, and thereby the whole history of that log up to the slot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogPosition {
    /// The store's id.
    pub store_id: String,
    /// The slot's number.
    pub slot: u64,
    /// The slot's id.
    pub slot_id: String,
}

/// How a [`LogPosition`] relates to this store's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ancestry {
    /// The log contains the position.
    Shared,
    /// The position is past the end of the log, so one of the two stores is a copy that has fallen behind.
    Beyond,
    /// The log has a different slot with that number: one store was copied from the other, and both have been written
    /// to since.
    Forked,
    /// The position belongs to a store with another id.
    Unrelated,
}

impl Manifest {
    pub(crate) fn position(&self) -> LogPosition {
        LogPosition { store_id: self.store_id.clone(), slot: self.next_slot - 1, slot_id: self.last_slot_id.clone() }
    }
}

impl Log {
    /// Compares a position with this log. After [`Ancestry::Shared`], this process has read the log at least that far.
    pub(crate) async fn ancestry(&self, position: &LogPosition) -> Result<Ancestry> {
        let known = self.known();
        if position.store_id != known.store_id {
            return Ok(Ancestry::Unrelated);
        }
        if position.slot >= known.next_slot && position.slot >= self.latest().await?.next_slot {
            return Ok(Ancestry::Beyond);
        }
        Ok(if self.id_of(position.slot).await? == position.slot_id { Ancestry::Shared } else { Ancestry::Forked })
    }
}
