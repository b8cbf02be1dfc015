//! The operators that never split a lot: `agg_net`, `exact`, `signal`, `running_zero`, and the *soak* operators, which
//! write lots off.

use itertools::Itertools;

use super::buckets::{Buckets, Entry, lots};
use crate::Ledger;
use crate::ledger::{Scalars, Tokens};
use crate::lot::{Groups, Lot};
use crate::plan::op::{Small, Soak};
use crate::plan::{StageId, Tolerance};

/// Moves lots from a bag into groups. A grouped lot stays in the bag with an amount of 0 until `finish`, so positions
/// stay valid.
pub(super) struct Grouper<'a> {
    pub bag: &'a mut Vec<Lot>,
    pub out: &'a mut Groups,
    pub stage: StageId,
}

impl Grouper<'_> {
    /// Makes a group of these entries, which must be sorted by position.
    fn group(&mut self, entries: &[Entry]) {
        self.out.push(self.stage, lots(self.bag, entries));
        entries.iter().for_each(|entry| self.bag[entry.at()].amount = 0);
    }

    fn nets(&self, entries: &[Entry], tol: Tolerance) -> bool {
        entries.len() > 1 && lots(self.bag, entries).fold(Balance::EMPTY, Balance::with).nets(tol)
    }

    fn finish(self) {
        self.bag.retain(|lot| lot.amount != 0);
    }
}

/// Running totals over a set of lots, enough to decide whether the set nets to zero within a tolerance.
#[derive(Clone, Copy)]
struct Balance {
    sum: i128,
    smallest: u64,
    positive: bool,
    negative: bool,
}

impl Balance {
    const EMPTY: Self = Self { sum: 0, smallest: u64::MAX, positive: false, negative: false };

    fn with(self, lot: Lot) -> Self {
        Self {
            sum: self.sum + i128::from(lot.amount),
            smallest: self.smallest.min(lot.magnitude()),
            positive: self.positive | (lot.amount > 0),
            negative: self.negative | (lot.amount < 0),
        }
    }

    fn nets(self, tol: Tolerance) -> bool {
        self.positive && self.negative && tol.covers(self.sum.unsigned_abs(), self.smallest)
    }
}

pub(super) fn agg_net(key: &Scalars, tol: Tolerance, distinct: Option<&Scalars>, mut grouper: Grouper) {
    for bucket in Buckets::by(grouper.bag, |lot| key.of(lot)).iter() {
        let varies = |attribute: &Scalars| !lots(grouper.bag, bucket).filter_map(|lot| attribute.of(lot)).all_equal();
        if grouper.nets(bucket, tol) && distinct.is_none_or(varies) {
            grouper.group(bucket);
        }
    }
    grouper.finish();
}

pub(super) fn exact(mut grouper: Grouper) {
    let mut positive = Vec::new();
    let mut negative = Vec::new();
    // `checked_abs` skips `i64::MIN`, which no positive amount can cancel.
    for bucket in Buckets::by(grouper.bag, |lot| lot.amount.checked_abs()).iter().filter(|bucket| bucket.len() > 1) {
        for &entry in bucket {
            if grouper.bag[entry.at()].amount > 0 { &mut positive } else { &mut negative }.push(entry);
        }
        for (a, b) in positive.drain(..).zip(negative.drain(..)) {
            grouper.group(&[a.min(b), a.max(b)]);
        }
    }
    grouper.finish();
}

pub(super) fn signal(signals: &Tokens, tol: Tolerance, cap: u64, mut grouper: Grouper) {
    let by_token = Buckets::by_token(grouper.bag, signals);
    let mut buckets = by_token.iter().filter(|bucket| (2..=cap).contains(&(bucket.len() as u64))).collect_vec();
    // The sort is stable, so ties stay in the order of their tokens.
    buckets.sort_by_key(|bucket| bucket.len());
    let mut free = Vec::new();
    for bucket in buckets {
        free.clear();
        free.extend(bucket.iter().filter(|entry| grouper.bag[entry.at()].amount != 0));
        if grouper.nets(&free, tol) {
            grouper.group(&free);
        }
    }
    grouper.finish();
}

pub(super) fn running_zero(order: &Scalars, tol: Tolerance, mut grouper: Grouper) {
    let Buckets(mut walk) = Buckets::by(grouper.bag, |lot| order.of(lot));
    let mut start = 0;
    let mut balance = Balance::EMPTY;
    for step in 0..walk.len() {
        balance = balance.with(grouper.bag[walk[step].at()]);
        if balance.nets(tol) {
            let run = &mut walk[start..=step];
            run.sort_unstable_by_key(|entry| entry.position);
            grouper.group(run);
            (start, balance) = (step + 1, Balance::EMPTY);
        }
    }
    grouper.finish();
}

pub(super) fn soak(op: &Soak, ledger: &Ledger, mut grouper: Grouper) {
    let mut keyed = Vec::new();
    for position in 0..grouper.bag.len() as u32 {
        let lot = grouper.bag[position as usize];
        let is_small = |Small { within, attribute }: &Small| {
            within.covers(lot.magnitude().into(), ledger.scalars(*attribute).of(lot).map_or(0, i64::unsigned_abs))
        };
        if op.small.as_ref().is_none_or(is_small) {
            match op.by.and_then(|by| ledger.scalars(by).of(lot)) {
                Some(key) => keyed.push(Entry { key, position }),
                None => grouper.group(&[Entry { key: 0, position }]),
            }
        }
    }
    Buckets::sort(keyed).iter().for_each(|bucket| grouper.group(bucket));
    grouper.finish();
}
