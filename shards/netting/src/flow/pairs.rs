//! Builds the flow network: finds the pairs of a sender (a positive lot) and a receiver (a negative lot) that may
//! match, and connects each pair by a path that costs the pair's price.
//!
//! The first step connects lots that share a token, at the prices for a shared token. The second step connects all
//! lots, at the prices for no shared token. So the second step also connects the pairs that do share a token, which is
//! harmless if the first step gave them a cheaper path. But if sharing a token makes a pair more expensive, the second
//! step would underprice the pair, so the pair must be *excluded* from that step.

use std::ops::Range;

use itertools::Itertools;

use super::Flow;
use super::cost_model::Rates;
use super::hubs::{Hubs, RangeQuery};
use super::network::{Leg, Network};
use crate::cancel::Cancel;
use crate::limits::MAX_PRICED_PAIRS;
use crate::lot::Lot;
use crate::solve::buckets::Buckets;
use crate::{Ledger, Result};

/// If there are at most this many sender-receiver pairs per lot, every pair gets a direct arc. With more pairs, arcs
/// are shared by routing them through intermediate nodes (hubs).
const DIRECT_ARCS_PER_LOT: usize = 4;

pub(super) fn network<'a>(flow: &'a Flow, ledger: &Ledger, bag: &[Lot], cancel: Cancel<'a>) -> Result<Network<'a>> {
    let days = ledger.scalars(flow.day);
    let leg = |node: u32| {
        let lot = bag[node as usize];
        Some((lot.amount > 0, Leg { magnitude: lot.magnitude(), day: days.of(lot)?, node }))
    };
    let mut network = Network::new(bag.len(), &flow.place, cancel);
    let mut sides = Sides::default();
    let mut excluded = ExcludedPairs::default();
    let mut priced = 0;

    let by_token = flow.tokens.map(|attribute| Buckets::by_token(bag, ledger.tokens(attribute)));
    for holders in by_token.iter().flat_map(Buckets::iter).filter(|holders| holders.len() as u64 <= flow.cap) {
        sides.fill(holders.iter().filter_map(|entry| leg(entry.position)));
        sides.connect(&flow.cost_model.shared, &ExcludedPairs::default(), &mut network)?;
        if flow.cost_model.sharing_can_cost {
            priced += sides.pairs();
            if priced > MAX_PRICED_PAIRS {
                return Err(network.too_large(MAX_PRICED_PAIRS, "pairs that a shared token may make dearer"));
            }
            excluded.add(flow, &sides, &network)?;
        }
    }
    excluded.0.sort_unstable();
    excluded.0.dedup();

    sides.fill((0..bag.len() as u32).filter_map(leg));
    sides.connect(&flow.cost_model.unshared, &excluded, &mut network)?;
    Ok(network)
}

/// The `(sender, receiver)` node pairs that share a token and cost more because of it. They must not also be connected
/// at the lower price for lots that share no token.
#[derive(Default)]
struct ExcludedPairs(Vec<(u32, u32)>);

impl ExcludedPairs {
    fn add(&mut self, flow: &Flow, sides: &Sides, network: &Network) -> Result<()> {
        for a in &sides.senders {
            for b in &sides.receivers {
                let [shared, unshared] = [&flow.cost_model.shared, &flow.cost_model.unshared]
                    .map(|rates| rates.curve(a.magnitude, b.magnitude));
                if shared.is_dearer_at(unshared, a.day.abs_diff(b.day)) {
                    self.0.push((a.node, b.node));
                }
            }
            network.has_room_for(self.0.len())?;
            network.cancel.poll()?;
        }
        Ok(())
    }

    fn of(&self, sender: u32) -> &[(u32, u32)] {
        &self.0[self.0.partition_point(|pair| pair.0 < sender)..self.0.partition_point(|pair| pair.0 <= sender)]
    }
}

/// A set of lots, divided into senders and receivers.
#[derive(Default)]
struct Sides {
    senders: Vec<Leg>,
    receivers: Vec<Leg>,
}

impl Sides {
    fn fill(&mut self, legs: impl Iterator<Item = (bool, Leg)>) {
        self.senders.clear();
        self.receivers.clear();
        legs.for_each(|(sends, leg)| if sends { &mut self.senders } else { &mut self.receivers }.push(leg));
    }

    fn pairs(&self) -> usize {
        self.senders.len().saturating_mul(self.receivers.len())
    }

    /// Connects each sender to each receiver for which `rates` has a price, except for the `excluded` pairs.
    fn connect(&mut self, rates: &Rates, excluded: &ExcludedPairs, network: &mut Network) -> Result<()> {
        if self.pairs() > DIRECT_ARCS_PER_LOT * (self.senders.len() + self.receivers.len()) {
            return self.connect_by_range(rates, excluded, network);
        }
        for (a, b) in self.senders.iter().cartesian_product(&self.receivers) {
            let price = rates.curve(a.magnitude, b.magnitude).price(a.day.abs_diff(b.day));
            if let Some(price) = price.filter(|_| excluded.0.binary_search(&(a.node, b.node)).is_err()) {
                network.link(a.node, b.node, price)?;
            }
        }
        Ok(())
    }

    fn connect_by_range(&mut self, rates: &Rates, excluded: &ExcludedPairs, network: &mut Network) -> Result<()> {
        self.senders.sort_unstable();
        let mut hubs = Hubs::new(&self.receivers);
        for (number, level) in rates.0.iter().enumerate().filter(|(_, level)| !level.curve.0.is_empty()) {
            let hole = number.checked_sub(1).filter(|_| !level.covers_closer).map(|closer| &rates.0[closer]);
            let request = |sender: &Leg| {
                let Range { start, end } = hubs.magnitudes(sender.magnitude, level);
                let hole = hole.map_or(end..end, |closer| hubs.magnitudes(sender.magnitude, closer));
                let alone = (!excluded.of(sender.node).is_empty()).then_some(sender.node);
                (Request { bounds: [start, hole.start, hole.end, end], day: sender.day, alone }, sender.node)
            };
            let requests = self.senders.iter().map(request).sorted_unstable().collect_vec();
            for (step, alike) in requests.chunk_by(|a, b| a.0 == b.0).enumerate() {
                network.cancel.poll_at(step)?;
                let Request { bounds: [start, hole_start, hole_end, end], day, alone } = alike[0].0;
                let excluded = alone.map_or(&[][..], |sender| excluded.of(sender));
                let mut query =
                    RangeQuery::new(day, &level.curve, excluded.iter().map(|pair| hubs.receiver(pair.1)).collect());
                hubs.cover(start..hole_start, &mut query, network)?;
                hubs.cover(hole_end..end, &mut query, network)?;
                network.link_all(alike.iter().map(|request| request.1), &query.targets)?;
            }
        }
        Ok(())
    }
}

/// Describes the receivers that a sender must be connected to for one `Level` (one range of differences in amount).
/// Senders with equal requests share a single search of the receivers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Request {
    /// Two ranges of positions in the sorted receiver magnitudes: `bounds[0]..bounds[1]` and `bounds[2]..bounds[3]`.
    /// The gap between them, if any, holds the magnitudes that are closest to the sender's. Those are left out because
    /// a level with a tighter `bps` limit sets their price.
    bounds: [usize; 4],
    day: i64,
    /// The sender's node, if there are receivers that it must not be connected to (see `ExcludedPairs`). Setting this
    /// makes the request unequal to every other, so the sender gets a search of its own.
    alone: Option<u32>,
}
