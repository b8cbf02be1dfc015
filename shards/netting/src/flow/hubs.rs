//! A two-dimensional range tree over the receivers. Its nodes become hubs of the network when they are first needed.
//!
//! One piece of a price curve lets a sender reach a rectangle of receivers: a range of magnitudes by a range of days,
//! all before the sender's day or all after it. The first level of the tree halves the magnitudes. Each of its nodes
//! has a *day index*, which is its receivers sorted by day, and the second level halves that into *spans*. So a
//! rectangle is a few spans of a few day indexes.
//!
//! A span's hub is placed at the span's day nearest the sender, and its arcs charge the slope for the remaining days:
//!
//! ```text
//!  sender, day 3 ── base + 7 × slope ──▶ hub, day 10 ─┬─ 0 ─────────▶ lot, day 10
//!                                                     └─ 2 × slope ─▶ hub, day 12 ─▶ …
//! ```

use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashMap;
use itertools::Itertools;

use super::network::{Leg, Network};
use super::tariff::{Curve, Level, Piece};
use crate::Result;

/// Up to this many lots get an arc each, because a hub would save nothing.
const FEW: usize = 8;

/// A search for the receivers that a sender can reach along one price curve.
pub(super) struct Reach<'a> {
    day: i64,
    curve: &'a Curve,
    /// Receivers that the sender must not reach.
    barred: Vec<Leg>,
    /// The nodes found, each with the price of an arc from the sender.
    pub targets: Vec<(u32, i64)>,
}

impl<'a> Reach<'a> {
    pub fn new(day: i64, curve: &'a Curve, barred: Vec<Leg>) -> Self {
        Self { day, curve, barred, targets: Vec::new() }
    }
}

pub(super) struct Hubs<'a> {
    by_node: &'a [Leg],
    by_magnitude: Vec<Leg>,
    /// Each distinct magnitude, and where it starts in `by_magnitude`.
    magnitudes: Vec<(u64, usize)>,
    /// The day indexes built so far, by range of `magnitudes`.
    shelves: HashMap<Range<usize>, Rc<Shelf>>,
    /// The hubs made so far.
    nodes: HashMap<HubKey, u32>,
}

/// The receivers in one range of magnitudes, sorted by day.
struct Shelf {
    id: usize,
    legs: Vec<Leg>,
}

#[derive(PartialEq, Eq, Hash)]
struct HubKey {
    shelf: usize,
    run: Range<usize>,
    slope: i64,
    later: bool,
}

/// A day index as a sender sees it along one piece of a curve. `later` says that the receivers' days follow the
/// sender's.
#[derive(Clone, Copy)]
struct View<'a> {
    shelf: &'a Shelf,
    piece: Piece,
    later: bool,
}

impl View<'_> {
    /// The day in `span` that is nearest the sender.
    fn anchor(self, run: &Range<usize>) -> i64 {
        self.shelf.legs[if self.later { run.start } else { run.end - 1 }].day
    }
}

impl Shelf {
    fn is_one_day(&self, run: &Range<usize>) -> bool {
        self.legs[run.start].day == self.legs[run.end - 1].day
    }

    /// Cuts a span near its middle. If the span has several days, the cut falls between two of them.
    fn halve(&self, run: Range<usize>) -> [Range<usize>; 2] {
        let legs = &self.legs[run.clone()];
        let middle = legs.len() / 2;
        let day = legs[middle].day;
        let edges = [legs.partition_point(|leg| leg.day < day), legs.partition_point(|leg| leg.day <= day)];
        let inside = edges.into_iter().filter(|edge| (1..legs.len()).contains(edge));
        let cut = run.start + inside.min_by_key(|edge| edge.abs_diff(middle)).unwrap_or(middle);
        [run.start..cut, cut..run.end]
    }
}

impl<'a> Hubs<'a> {
    /// Indexes receivers, which must be sorted by node.
    pub fn new(by_node: &'a [Leg]) -> Self {
        let by_magnitude = by_node.iter().copied().sorted_unstable().collect_vec();
        let magnitudes = by_magnitude.iter().map(|leg| leg.magnitude).zip(0..).dedup_by(|a, b| a.0 == b.0).collect();
        Self { by_node, by_magnitude, magnitudes, shelves: HashMap::new(), nodes: HashMap::new() }
    }

    pub fn receiver(&self, node: u32) -> Leg {
        self.by_node[self.by_node.partition_point(|leg| leg.node < node)]
    }

    /// The range of `self.magnitudes` that is close enough to `own` for `level`.
    pub fn magnitudes(&self, own: u64, level: &Level) -> Range<usize> {
        self.magnitudes.partition_point(|&(other, _)| other < own && !level.admits(own, other))
            ..self.magnitudes.partition_point(|&(other, _)| other < own || level.admits(own, other))
    }

    /// Adds targets to `query` that together lead to every receiver with a `wanted` magnitude and a price on the
    /// query's curve.
    pub fn cover(&mut self, wanted: Range<usize>, reach: &mut Reach, network: &mut Network) -> Result<()> {
        let all = if self.legs(&wanted).len() <= FEW { wanted.clone() } else { 0..self.magnitudes.len() };
        self.cover_magnitudes(all, &wanted, reach, network)
    }

    fn legs(&self, magnitudes: &Range<usize>) -> &[Leg] {
        let start =
            |magnitude| self.magnitudes.get(magnitude).map_or(self.by_magnitude.len(), |found: &(_, _)| found.1);
        &self.by_magnitude[start(magnitudes.start)..start(magnitudes.end)]
    }

    fn cover_magnitudes(
        &mut self,
        span: Range<usize>,
        wanted: &Range<usize>,
        reach: &mut Reach,
        network: &mut Network,
    ) -> Result<()> {
        let common = span.start.max(wanted.start)..span.end.min(wanted.end);
        if common.is_empty() {
            return Ok(());
        }
        if self.legs(&common).len() <= FEW {
            let is_open = |leg: &&Leg| reach.barred.binary_search_by_key(&leg.node, |barred| barred.node).is_err();
            let priced = |leg: &Leg| Some((leg.node, reach.curve.price(reach.day.abs_diff(leg.day))?));
            reach.targets.extend(self.legs(&common).iter().filter(is_open).filter_map(priced));
            return Ok(());
        }
        if common == span {
            let shelf = self.shelf(span);
            return self.cover_shelf(&shelf, reach, network);
        }
        let middle = span.start.midpoint(span.end);
        self.cover_magnitudes(span.start..middle, wanted, reach, network)?;
        self.cover_magnitudes(middle..span.end, wanted, reach, network)
    }

    fn shelf(&mut self, magnitudes: Range<usize>) -> Rc<Shelf> {
        if let Some(shelf) = self.shelves.get(&magnitudes) {
            return Rc::clone(shelf);
        }
        let legs = self.legs(&magnitudes).iter().copied().sorted_unstable_by_key(Leg::by_day).collect();
        let shelf = Rc::new(Shelf { id: self.shelves.len(), legs });
        self.shelves.insert(magnitudes, Rc::clone(&shelf));
        shelf
    }

    fn cover_shelf(&mut self, shelf: &Shelf, reach: &mut Reach, network: &mut Network) -> Result<()> {
        let find = |leg: &Leg| shelf.legs.binary_search_by_key(&leg.by_day(), Leg::by_day).ok();
        let barred = reach.barred.iter().filter_map(find).sorted_unstable().collect_vec();
        let day = i128::from(reach.day);
        let before = |day: i128| shelf.legs.partition_point(|leg| i128::from(leg.day) < day);
        for &piece in &reach.curve.0 {
            let (from, to) = (i128::from(piece.from), i128::from(piece.to));
            for (later, first, last) in [(true, day + from, day + to), (false, day - to, day - from.max(1))] {
                let (view, mut start, end) = (View { shelf, piece, later }, before(first), before(last + 1));
                for &stop in barred.iter().filter(move |at| (start..end).contains(at)).chain([&end]) {
                    self.cover_run(view, 0..shelf.legs.len(), &(start..stop), reach, network)?;
                    start = stop + 1;
                }
            }
        }
        Ok(())
    }

    fn cover_run(
        &mut self,
        view: View,
        run: Range<usize>,
        wanted: &Range<usize>,
        reach: &mut Reach,
        network: &mut Network,
    ) -> Result<()> {
        let common = run.start.max(wanted.start)..run.end.min(wanted.end);
        if common == run || common.len() == 1 {
            let price = view.piece.price(reach.day.abs_diff(view.anchor(&common)));
            reach.targets.push((self.node(view, common, network)?, price));
        } else if !common.is_empty() {
            for half in view.shelf.halve(run) {
                self.cover_run(view, half, wanted, reach, network)?;
            }
        }
        Ok(())
    }

    /// The node that leads to every lot of a span: the lot itself if there is only one, or else a hub.
    fn node(&mut self, view: View, run: Range<usize>, network: &mut Network) -> Result<u32> {
        let View { shelf, piece, later } = view;
        if run.len() == 1 {
            return Ok(shelf.legs[run.start].node);
        }
        // With no slope to charge, one hub serves every piece and both directions.
        let slope = if shelf.is_one_day(&run) { 0 } else { piece.slope };
        let key = HubKey { shelf: shelf.id, run: run.clone(), slope, later: later && slope != 0 };
        if let Some(&hub) = self.nodes.get(&key) {
            return Ok(hub);
        }
        let (hub, anchor) = (network.hub()?, view.anchor(&run));
        let parts = if run.len() <= FEW || shelf.is_one_day(&run) {
            run.map(|at| at..at + 1).collect()
        } else {
            shelf.halve(run).to_vec()
        };
        for part in parts {
            let price = piece.rise(anchor.abs_diff(view.anchor(&part)));
            let node = self.node(view, part, network)?;
            network.link(hub, node, price)?;
        }
        self.nodes.insert(key, hub);
        Ok(hub)
    }
}
