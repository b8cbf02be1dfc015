//! Prices a sender-receiver pair. A pair gets the price of the first tier whose conditions it meets. That rule is
//! evaluated in advance, so finding a price is only a look-up.
//!
//! Three things decide a price: whether the lots share a token, how close their amounts are, and the days between them.
//! The tiers' `amount_bps` divide closeness into a few *levels*. Each level has one piecewise linear *curve* of price
//! over days for pairs that share a token, and one for pairs that do not.

use itertools::Itertools;

use crate::plan::Tolerance;

/// A tier as the plan gives it, with costs in thousandths.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tier {
    pub token_shared: bool,
    /// How close the amounts must be, or `None` if any amounts will do.
    pub amount_bps: Option<u64>,
    pub base: i64,
    pub day_slope: i64,
    pub max_day: u64,
}

/// A linear segment of a curve. It prices pairs that are `from..=to` days apart.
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

    /// What `days` add to the price. This cannot overflow, because a sloping piece ends before its price reaches twice
    /// the penalty.
    pub fn rise(self, days: u64) -> i64 {
        self.slope * days as i64
    }
}

/// Price as a function of days. Where the curve has no piece, a pair is forbidden, or is no cheaper than leaving both
/// lots unmatched.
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

    /// Whether this curve is above `other` anywhere. Both are linear between the ends of their pieces, so only the ends
    /// need comparing.
    fn is_ever_dearer(&self, other: &Self) -> bool {
        let ends = |piece: &Piece| [piece.from.saturating_sub(1), piece.from, piece.to, piece.to.saturating_add(1)];
        self.0.iter().chain(&other.0).flat_map(ends).any(|days| self.is_dearer_at(other, days))
    }
}

/// The pairs whose amounts are within `bps` of each other, but not within the previous level's `bps`.
#[derive(Debug)]
pub(super) struct Level {
    /// `None` for the last level, which accepts amounts however far apart they are.
    bps: Option<u64>,
    pub curve: Curve,
    /// True if no closer level's curve is ever above this curve. This curve can then be applied to closer pairs too,
    /// without underpricing them.
    pub covers_closer: bool,
}

impl Level {
    pub fn admits(&self, a: u64, b: u64) -> bool {
        self.bps.is_none_or(|bps| Tolerance { bps, floor: 0 }.covers(a.abs_diff(b).into(), a.min(b)))
    }
}

/// The levels, closest first, for pairs that share a token or for pairs that do not.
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

    /// The curve of a pair with these magnitudes.
    pub fn curve(&self, a: u64, b: u64) -> &Curve {
        &self.0[self.0.partition_point(|level| !level.admits(a, b))].curve
    }
}

/// Every price of one `flow`.
#[derive(Debug)]
pub(crate) struct CostModel {
    /// The cost of a unit that is left unmatched.
    pub(super) penalty: i64,
    pub(super) shared: Rates,
    pub(super) unshared: Rates,
    /// Whether sharing a token can make a pair dearer.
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
