//! A two-dimensional range tree over the receivers (the negative lots). When a node of the tree is first needed, it
//! becomes a *hub*: an intermediate node of the flow network, through which senders reach all the receivers below it.
//!
//! The receivers that a sender can reach at the prices of one linear piece of a price curve form a rectangle: a range
//! of magnitudes by a range of days. Those days are all before the sender's day, or all on or after it. The first
//! dimension of the tree repeatedly halves the range of magnitudes. Each of its nodes has a *day index*, which lists
//! the node's receivers by day. The second dimension repeatedly halves a day index into *spans*. So any rectangle can
//! be covered by a few spans from a few day indexes, and the sender needs only one arc for each span.
//!
//! A span's hub is assigned the day in the span that is nearest the sender's day. The arc into the hub charges for the
//! days from the sender's day to the hub's, and the arcs out of the hub charge the slope for the remaining days:
//!
//! ```text
//!  sender, day 3 ── base + 7 × slope ──▶ hub, day 10 ─┬─ 0 ─────────▶ lot, day 10
//!                                                     └─ 2 × slope ─▶ hub, day 12 ─▶ …
//! ```

use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashMap;
use itertools::Itertools;

use super::cost_model::{Curve, Level, Piece};
use super::network::{Leg, Network};
use crate::Result;

/// A set of at most this many lots is reached by one direct arc per lot. Routing so few through a shared intermediate
/// node (a hub) would save nothing.
const MAX_DIRECT_LOTS: usize = 8;

/// A search for the receivers (negative lots) that a sender (a positive lot) dated `day` may be matched with, at the
/// prices that `curve` gives.
pub(super) struct RangeQuery<'a> {
    day: i64,
    curve: &'a Curve,
    /// Receivers that the sender must not reach.
    excluded: Vec<Leg>,
    /// The results: each network node that the sender should get an arc to, and the price of that arc.
    pub targets: Vec<(u32, i64)>,
}

impl<'a> RangeQuery<'a> {
    pub fn new(day: i64, curve: &'a Curve, excluded: Vec<Leg>) -> Self {
        Self { day, curve, excluded, targets: Vec::new() }
    }
}

pub(super) struct Hubs<'a> {
    by_node: &'a [Leg],
    by_magnitude: Vec<Leg>,
    /// Each distinct magnitude, and where it starts in `by_magnitude`.
    magnitudes: Vec<(u64, usize)>,
    /// Caches the receivers in a range of `magnitudes`, sorted by day, for each range that has been needed so far.
    day_indexes: HashMap<Range<usize>, Rc<DayIndex>>,
    /// The network node of each hub (an intermediate node that leads to several receivers) made so far, for reuse.
    nodes: HashMap<HubKey, u32>,
}

/// The receivers in one range of magnitudes, sorted by day.
struct DayIndex {
    id: usize,
    legs: Vec<Leg>,
}

#[derive(PartialEq, Eq, Hash)]
struct HubKey {
    day_index: usize,
    span: Range<usize>,
    slope: i64,
    later: bool,
}

/// A list of receivers sorted by day, together with the linear `piece` of a price curve that a sender pays to reach
/// them. `later` is true when searching the receivers dated on or after the sender's day, and false when searching
/// those dated before it.
#[derive(Clone, Copy)]
struct View<'a> {
    day_index: &'a DayIndex,
    piece: Piece,
    later: bool,
}

impl View<'_> {
    /// Returns the day nearest to the sender's day, among the receivers at positions `span` of `day_index`.
    fn anchor(self, span: &Range<usize>) -> i64 {
        self.day_index.legs[if self.later { span.start } else { span.end - 1 }].day
    }
}

impl DayIndex {
    fn is_one_day(&self, span: &Range<usize>) -> bool {
        self.legs[span.start].day == self.legs[span.end - 1].day
    }

    /// Splits a range of positions in `legs` near its middle. If the range covers several days, the split falls where
    /// the day changes.
    fn halve(&self, span: Range<usize>) -> [Range<usize>; 2] {
        let legs = &self.legs[span.clone()];
        let middle = legs.len() / 2;
        let day = legs[middle].day;
        let edges = [legs.partition_point(|leg| leg.day < day), legs.partition_point(|leg| leg.day <= day)];
        let inside = edges.into_iter().filter(|edge| (1..legs.len()).contains(edge));
        let cut = span.start + inside.min_by_key(|edge| edge.abs_diff(middle)).unwrap_or(middle);
        [span.start..cut, cut..span.end]
    }
}

impl<'a> Hubs<'a> {
    /// Builds the index of the receivers (negative lots) in `by_node`, which must be sorted by their `node` field.
    pub fn new(by_node: &'a [Leg]) -> Self {
        let by_magnitude = by_node.iter().copied().sorted_unstable().collect_vec();
        let magnitudes = by_magnitude.iter().map(|leg| leg.magnitude).zip(0..).dedup_by(|a, b| a.0 == b.0).collect();
        Self { by_node, by_magnitude, magnitudes, day_indexes: HashMap::new(), nodes: HashMap::new() }
    }

    pub fn receiver(&self, node: u32) -> Leg {
        self.by_node[self.by_node.partition_point(|leg| leg.node < node)]
    }

    /// Returns the positions in `self.magnitudes` whose values differ from the sender's magnitude, `own`, by no more
    /// than `level` allows.
    pub fn magnitudes(&self, own: u64, level: &Level) -> Range<usize> {
        self.magnitudes.partition_point(|&(other, _)| other < own && !level.admits(own, other))
            ..self.magnitudes.partition_point(|&(other, _)| other < own || level.admits(own, other))
    }

    /// Adds nodes to `query.targets` through which the sender reaches every receiver that `query` has a price for and
    /// whose magnitude is in `wanted`. `wanted` is a range of positions in `self.magnitudes`.
    pub fn cover(&mut self, wanted: Range<usize>, query: &mut RangeQuery, network: &mut Network) -> Result<()> {
        let all = if self.legs(&wanted).len() <= MAX_DIRECT_LOTS { wanted.clone() } else { 0..self.magnitudes.len() };
        self.cover_magnitudes(all, &wanted, query, network)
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
        query: &mut RangeQuery,
        network: &mut Network,
    ) -> Result<()> {
        let common = span.start.max(wanted.start)..span.end.min(wanted.end);
        if common.is_empty() {
            return Ok(());
        }
        if self.legs(&common).len() <= MAX_DIRECT_LOTS {
            let is_open =
                |leg: &&Leg| query.excluded.binary_search_by_key(&leg.node, |excluded| excluded.node).is_err();
            let priced = |leg: &Leg| Some((leg.node, query.curve.price(query.day.abs_diff(leg.day))?));
            query.targets.extend(self.legs(&common).iter().filter(is_open).filter_map(priced));
            return Ok(());
        }
        if common == span {
            let day_index = self.day_index(span);
            return self.cover_days(&day_index, query, network);
        }
        let middle = span.start.midpoint(span.end);
        self.cover_magnitudes(span.start..middle, wanted, query, network)?;
        self.cover_magnitudes(middle..span.end, wanted, query, network)
    }

    fn day_index(&mut self, magnitudes: Range<usize>) -> Rc<DayIndex> {
        if let Some(day_index) = self.day_indexes.get(&magnitudes) {
            return Rc::clone(day_index);
        }
        let legs = self.legs(&magnitudes).iter().copied().sorted_unstable_by_key(Leg::by_day).collect();
        let day_index = Rc::new(DayIndex { id: self.day_indexes.len(), legs });
        self.day_indexes.insert(magnitudes, Rc::clone(&day_index));
        day_index
    }

    fn cover_days(&mut self, day_index: &DayIndex, query: &mut RangeQuery, network: &mut Network) -> Result<()> {
        let find = |leg: &Leg| day_index.legs.binary_search_by_key(&leg.by_day(), Leg::by_day).ok();
        let excluded = query.excluded.iter().filter_map(find).sorted_unstable().collect_vec();
        let day = i128::from(query.day);
        let before = |day: i128| day_index.legs.partition_point(|leg| i128::from(leg.day) < day);
        for &piece in &query.curve.0 {
            let (from, to) = (i128::from(piece.from), i128::from(piece.to));
            for (later, first, last) in [(true, day + from, day + to), (false, day - to, day - from.max(1))] {
                let view = View { day_index, piece, later };
                let mut start = before(first);
                let end = before(last + 1);
                for &stop in excluded.iter().filter(move |at| (start..end).contains(at)).chain([&end]) {
                    self.cover_span(view, 0..day_index.legs.len(), &(start..stop), query, network)?;
                    start = stop + 1;
                }
            }
        }
        Ok(())
    }

    fn cover_span(
        &mut self,
        view: View,
        span: Range<usize>,
        wanted: &Range<usize>,
        query: &mut RangeQuery,
        network: &mut Network,
    ) -> Result<()> {
        let common = span.start.max(wanted.start)..span.end.min(wanted.end);
        if common == span || common.len() == 1 {
            let price = view.piece.price(query.day.abs_diff(view.anchor(&common)));
            query.targets.push((self.node(view, common, network)?, price));
        } else if !common.is_empty() {
            for half in view.day_index.halve(span) {
                self.cover_span(view, half, wanted, query, network)?;
            }
        }
        Ok(())
    }

    /// Returns a network node that leads to every receiver at positions `span` of `view.day_index`. For a single
    /// receiver, this is the receiver's own node. Otherwise it is an intermediate node (a hub), made on first use.
    fn node(&mut self, view: View, span: Range<usize>, network: &mut Network) -> Result<u32> {
        let View { day_index, piece, later } = view;
        if span.len() == 1 {
            return Ok(day_index.legs[span.start].node);
        }
        // If the price does not vary within the span, all arcs out of the hub are free. The same hub can then be reused
        // for any such piece of a price curve, and for senders dated before or after the span.
        let slope = if day_index.is_one_day(&span) { 0 } else { piece.slope };
        let key = HubKey { day_index: day_index.id, span: span.clone(), slope, later: later && slope != 0 };
        if let Some(&hub) = self.nodes.get(&key) {
            return Ok(hub);
        }
        let hub = network.hub()?;
        let anchor = view.anchor(&span);
        let parts = if span.len() <= MAX_DIRECT_LOTS || day_index.is_one_day(&span) {
            span.map(|at| at..at + 1).collect()
        } else {
            day_index.halve(span).to_vec()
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
