//! Prices a sender-receiver pair. The plan lists *tiers*, each with conditions and a price, and a pair gets the price
//! of the first tier whose conditions it meets. That rule is evaluated in advance, so finding a price is only a
//! look-up.
//!
//! Three things decide a price: whether the lots share a token, how much their amounts differ, and the days between
//! them. The tiers' `amount_bps` limits cut the relative difference in amounts into a few ranges, called *levels*. Each
//! level has two piecewise linear *curves* of price against days apart: one for pairs that share a token, and one for
//! pairs that do not.

use itertools::Itertools;

use crate::plan::Tolerance;

/// One of the pricing rules that a plan lists for a `flow`: conditions on a pair of lots, and the price of matching a
/// pair that meets them. Costs are in thousandths.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tier {
    pub token_shared: bool,
    /// The most by which the two lots' magnitudes may differ, in ten-thousandths of the smaller. `None` sets no limit.
    pub amount_bps: Option<u64>,
    pub base: i64,
    pub day_slope: i64,
    pub max_day: u64,
}

/// A linear segment of a price curve. It prices pairs of lots whose dates are `from..=to` days apart.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
    pub from: u64,
    pub to: u64,
    pub base: i64,
    pub slope: i64,
}

impl Piece {
    /// The price of a pair that is `days` apart. `days` must be within the piece.
    pub fn price(self, days: u64) -> i64 {
        self.base + self.rise(days)
    }

    /// Returns the part of the price that is due to the lots being `days` apart. This cannot overflow, because a piece
    /// with a slope is cut off before its price reaches twice the penalty for an unmatched unit.
    pub fn rise(self, days: u64) -> i64 {
        self.slope * days as i64
    }
}

/// The price of matching two lots, as a function of the days between them. If no piece covers a number of days, the
/// match is forbidden, or is no cheaper than leaving both lots unmatched.
#[derive(Debug)]
pub(super) struct Curve(pub Vec<Piece>);

impl Curve {
    fn new<'a>(tiers: impl Iterator<Item = &'a Tier>, reach: u64, penalty: i64) -> Self {
        let mut pieces = Vec::new();
        let mut from = 0;
        for &Tier { base, day_slope: slope, max_day, .. } in tiers {
            if let Ok(room) = u64::try_from(2 * penalty - 1 - base) {
                let to = max_day.min(reach).min(room.checked_div(slope as u64).unwrap_or(u64::MAX));
                pieces.extend((from <= to).then_some(Piece { from, to, base, slope }));
            }
            let Some(next) = max_day.checked_add(1) else { break };
            from = from.max(next);
        }
        Self(pieces)
    }

    pub fn price(&self, days: u64) -> Option<i64> {
        self.0.iter().find(|piece| (piece.from..=piece.to).contains(&days)).map(|piece| piece.price(days))
    }

    pub fn is_dearer_at(&self, other: &Self, days: u64) -> bool {
        self.price(days).unwrap_or(i64::MAX) > other.price(days).unwrap_or(i64::MAX)
    }

    /// Returns whether this curve gives a higher price than `other` for any number of days. Both curves are linear
    /// between the ends of their pieces, so it is enough to compare them at and next to those ends.
    fn is_ever_dearer(&self, other: &Self) -> bool {
        let ends = |piece: &Piece| [piece.from.saturating_sub(1), piece.from, piece.to, piece.to.saturating_add(1)];
        self.0.iter().chain(&other.0).flat_map(ends).any(|days| self.is_dearer_at(other, days))
    }
}

/// The prices for one range of differences between two lots' amounts. Levels are listed by increasing `bps`, and a pair
/// of lots belongs to the first level whose `bps` it is within.
#[derive(Debug)]
pub(super) struct Level {
    /// The most by which the two magnitudes may differ, in ten-thousandths of the smaller. `None` for the last level,
    /// which has no limit.
    bps: Option<u64>,
    pub curve: Curve,
    /// True if, for every number of days, `curve` charges at least as much as every level with a smaller `bps` does.
    /// Pairs that belong to those levels can then be linked at this level's price too, which is harmless because the
    /// extra link is never cheaper than their correct price.
    pub covers_closer: bool,
}

impl Level {
    pub fn admits(&self, a: u64, b: u64) -> bool {
        self.bps.is_none_or(|bps| Tolerance { bps, floor: 0 }.covers(a.abs_diff(b).into(), a.min(b)))
    }
}

/// A price list: one `Level` for each limit on how much two amounts differ, tightest limit first. There is one list for
/// pairs of lots that share a token, and another for pairs that do not.
#[derive(Debug)]
pub(super) struct Rates(pub Vec<Level>);

impl Rates {
    fn new(tiers: &[Tier], shared: bool, reach: u64, penalty: i64) -> Self {
        let mut levels: Vec<Level> = Vec::new();
        for bps in tiers.iter().filter_map(|tier| tier.amount_bps).sorted().dedup().map(Some).chain([None]) {
            let close_enough = |tier: &Tier| tier.amount_bps.is_none_or(|most| bps.is_some_and(|bps| bps <= most));
            let holding = tiers.iter().filter(|tier| (shared || !tier.token_shared) && close_enough(tier));
            let curve = Curve::new(holding, reach, penalty);
            let covers_closer = !levels.iter().any(|closer| closer.curve.is_ever_dearer(&curve));
            levels.push(Level { bps, curve, covers_closer });
        }
        Self(levels)
    }

    /// Returns the curve (price by days apart) that applies to two lots of magnitudes `a` and `b`.
    pub fn curve(&self, a: u64, b: u64) -> &Curve {
        &self.0[self.0.partition_point(|level| !level.admits(a, b))].curve
    }
}

/// The prices that one `flow` operator charges for matching lots, and for leaving them unmatched.
#[derive(Debug)]
pub(crate) struct CostModel {
    /// The cost of a unit that is left unmatched.
    pub(super) penalty: i64,
    pub(super) shared: Rates,
    pub(super) unshared: Rates,
    /// Whether two lots can cost more to match if they share a token than if they do not.
    pub(super) sharing_can_cost: bool,
}

impl CostModel {
    pub fn new(tiers: &[Tier], window: u64, penalty: i64) -> Self {
        let shared = Rates::new(tiers, true, u64::MAX, penalty);
        let unshared = Rates::new(tiers, false, window, penalty);
        let sharing_can_cost = shared.0.iter().zip(&unshared.0).any(|(a, b)| a.curve.is_ever_dearer(&b.curve));
        Self { penalty, shared, unshared, sharing_can_cost }
    }
}
