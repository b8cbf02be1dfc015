//! Lots, and the groups that the solver makes of them.

use std::ops::Range;

use crate::plan::StageId;
use crate::{NettingError, Result};

/// A ledger row, or a part of its amount. In a bag (a list of lots that an operator works on), no amount is 0 and no
/// two lots have the same id.
///
/// The struct is packed because lots and their sort entries are most of the solver's memory, and padding would add a
/// third.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
pub(crate) struct Lot {
    pub id: u32,
    pub amount: i64,
}

impl Lot {
    pub fn row(self) -> usize {
        self.id as usize
    }

    pub fn magnitude(self) -> u64 {
        self.amount.unsigned_abs()
    }

    /// What is left of this lot after taking `share`, or `None` if `share` has the other sign or is too large.
    pub fn less(self, share: i64) -> Option<Self> {
        let within = (self.amount.min(0)..=self.amount.max(0)).contains(&share);
        within.then(|| Self { id: self.id, amount: self.amount - share })
    }
}

/// Groups, stored end to end in the order in which they were made. Within a group, ids ascend.
#[derive(Debug, Default)]
pub(crate) struct Groups {
    pub shares: Vec<Lot>,
    /// For each group, the position in `shares` where its lots end, and the `Stage` that records how it was made.
    ends: Vec<(usize, StageId)>,
    /// The total cost charged by all runs of the `flow` operator, in thousandths.
    pub flow_cost: i128,
}

impl Groups {
    pub fn with_capacity(groups: usize, shares: usize) -> Self {
        Self { shares: Vec::with_capacity(shares), ends: Vec::with_capacity(groups), flow_cost: 0 }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn push(&mut self, stage: StageId, shares: impl IntoIterator<Item = Lot>) {
        self.shares.extend(shares);
        self.ends.push((self.shares.len(), stage));
    }

    pub fn span(&self, group: usize) -> Range<usize> {
        group.checked_sub(1).map_or(0, |before| self.ends[before].0)..self.ends[group].0
    }

    pub fn get(&self, group: usize) -> (StageId, &[Lot]) {
        (self.ends[group].1, &self.shares[self.span(group)])
    }

    pub fn iter(&self) -> impl Iterator<Item = (StageId, &[Lot])> + Clone {
        (0..self.len()).map(|group| self.get(group))
    }

    pub fn append(&mut self, other: Self) -> Result<()> {
        let offset = self.shares.len();
        self.shares.extend(other.shares);
        self.ends.extend(other.ends.into_iter().map(|(end, stage)| (offset + end, stage)));
        self.charge(other.flow_cost, 1)
    }

    /// Adds `units × price` to `flow_cost`.
    pub fn charge(&mut self, units: i128, price: i64) -> Result<()> {
        let total = units.checked_mul(price.into()).and_then(|cost| cost.checked_add(self.flow_cost));
        self.flow_cost = total.ok_or_else(|| {
            NettingError::Refused("the cost of flow does not fit in 128 bits; give it a lower penalty".into())
        })?;
        Ok(())
    }
}

/// The sum of the lots' amounts. It cannot overflow 128 bits.
pub(crate) fn net(lots: &[Lot]) -> i128 {
    lots.iter().map(|lot| i128::from(lot.amount)).sum()
}
