//! Chooses what to draw, by a breadth-first search from the start node.
//!
//! The search goes in *rounds*. In each, [`Walk`] asks for the edges of some nodes, and the caller fetches them and
//! passes them to [`Walk::push`]. A *hub* is a node with too many neighbours to draw. Memory stays bounded, because
//! only a few neighbours of each node are kept and the rest are counted.

use std::collections::{BTreeMap, VecDeque};

use super::{Arrow, Change, Fold, Node, Picture, Side};

/// A node with more neighbours than this on one side is a hub.
pub(super) const HUB: usize = 24;

/// How many new neighbours are drawn for a hub (a node with too many neighbours to draw). The rest are only counted.
pub(super) const SAMPLE: usize = 4;

/// Once a picture has this many nodes or arrows, further neighbours are counted instead of drawn. The limits also bound
/// the time that the layout takes.
pub(super) const MAX_NODES: usize = 150;
pub(super) const MAX_ARROWS: usize = 250;

/// The directions in which edges are followed from a picture's start node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// In one direction only: upstream or downstream.
    One(Side),
    /// Both upstream and downstream, but no path changes direction.
    Lineage,
    /// Both incoming and outgoing edges at every node, so a path may change direction.
    Connected,
}

/// One step of the breadth-first search. It asks the caller for the incoming or outgoing edges (`side`) of `nodes`.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Round {
    pub side: Side,
    pub nodes: Vec<String>,
}

/// An edge that the caller has fetched for the current step of the search, and passes to `Walk::push`.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Hop<'a> {
    /// The end of the edge that the search has already reached, which is in `Round::nodes`. `far` is the other end.
    pub near: &'a str,
    pub far: &'a str,
    pub type_name: &'a str,
    pub role: &'a str,
    pub change: Change,
}

/// Builds a [`Picture`]. Call [`Self::next_round`], [`Self::push`] that round's edges, and repeat until no round is
/// left.
pub struct Walk {
    reach: Reach,
    depth: u64,
    nodes: Vec<Node>,
    positions: BTreeMap<String, usize>,
    arrows: BTreeMap<(usize, usize, Change), Arrow>,
    folds: BTreeMap<(usize, Side), Fold>,
    /// For each (node, direction) that has been queued, whether the node is still connected to the start. False if
    /// every path found to it uses an edge that was removed since the earlier snapshot of a comparison. Beyond such a
    /// node, only removed edges are drawn.
    is_live: BTreeMap<(usize, Side), bool>,
    /// The nodes still to visit, each as its distance from the start, the direction to follow, and its index in
    /// `nodes`.
    queue: VecDeque<(u64, Side, usize)>,
    /// For the nodes that are being visited: their distance from the start, and the direction of the edges to follow.
    round: (u64, Side),
    /// The neighbours of the node whose edges are being pushed.
    neighbourhood: Option<Neighbourhood>,
}

/// The neighbours that a node has through its incoming edges, or through its outgoing edges.
struct Neighbourhood {
    /// The counts of the neighbours that are not drawn. Every neighbour is added when it is seen, and is subtracted
    /// again if it is drawn.
    rest: Fold,
    /// The best candidates for drawing, in order: nodes already in the picture, then changed neighbours, then the rest
    /// by id.
    best: BTreeMap<(u8, String), Neighbour>,
    /// The id of the neighbour whose edges `Walk::push` is receiving, and the edges received so far.
    open: Option<(String, Neighbour)>,
}

/// The edges between a node and one neighbour, grouped by whether they were added, removed or unchanged. Each group has
/// the label of its first edge, and its number of edges.
#[derive(Default)]
struct Neighbour(BTreeMap<Change, (String, u64)>);

impl Neighbour {
    fn is_only(&self, change: Change) -> bool {
        self.0.keys().eq([&change])
    }

    /// Adds this neighbour to `fold`, which counts the neighbours that are not drawn. Subtracts it if `sign` is -1.
    fn count_in(&self, fold: &mut Fold, sign: i64) {
        let is_gone = self.is_only(Change::Removed);
        let counts = [&mut fold.neighbours, &mut fold.added, &mut fold.removed];
        for (count, applies) in counts.into_iter().zip([!is_gone, self.is_only(Change::Added), is_gone]) {
            *count = count.saturating_add_signed(sign * i64::from(applies));
        }
    }
}

impl Walk {
    /// A walk that goes at most `depth` edges from `start`.
    pub fn new(start: &str, reach: Reach, depth: Option<u64>) -> Self {
        let mut walk = Self {
            reach,
            depth: depth.unwrap_or(u64::MAX),
            nodes: Vec::new(),
            positions: BTreeMap::new(),
            arrows: BTreeMap::new(),
            folds: BTreeMap::new(),
            is_live: BTreeMap::new(),
            queue: VecDeque::new(),
            round: (0, Side::Up),
            neighbourhood: None,
        };
        let start = walk.position(start);
        for side in [Side::Up, Side::Down] {
            if !matches!(reach, Reach::One(only) if only != side) {
                walk.enqueue(0, side, start, true);
            }
        }
        walk
    }

    /// Finishes the current step of the search, and returns the nodes whose edges are needed next. Returns `None` when
    /// the search is complete.
    pub fn next_round(&mut self) -> Option<Round> {
        self.close_neighbourhood();
        let (distance, side, _) = *self.queue.front()?;
        let (now, later) = self.queue.drain(..).partition(|entry| (entry.0, entry.1) == (distance, side));
        (self.queue, self.round) = (later, (distance, side));
        Some(Round { side, nodes: now.into_iter().map(|(.., node)| self.nodes[node].id.clone()).collect() })
    }

    /// Adds an edge that the last call of `next_round` asked for. Edges must come sorted by `near`, then by `far`.
    pub fn push(&mut self, hop: Hop<'_>) {
        let Some(&node) = self.positions.get(hop.near) else { return };
        let (_, side) = self.round;
        if hop.change != Change::Removed && self.is_live.get(&(node, side)) != Some(&true) {
            return;
        }
        if self.neighbourhood.as_ref().is_some_and(|neighbourhood| neighbourhood.rest.node != node) {
            self.close_neighbourhood();
        }
        let rest = Fold { node, side, neighbours: 0, added: 0, removed: 0 };
        let neighbourhood =
            self.neighbourhood.get_or_insert_with(|| Neighbourhood { rest, best: BTreeMap::new(), open: None });
        if neighbourhood.open.as_ref().is_some_and(|(far, _)| far != hop.far) {
            neighbourhood.close_neighbour(&self.positions);
        }
        let (_, neighbour) = neighbourhood.open.get_or_insert_with(|| (hop.far.to_owned(), Neighbour::default()));
        let label =
            || if hop.role.is_empty() { hop.type_name.to_owned() } else { [hop.type_name, hop.role].join(", ") };
        neighbour.0.entry(hop.change).or_insert_with(|| (label(), 0)).1 += 1;
    }

    /// Returns the picture. The caller must still set `type_name` and `change` on each of its nodes.
    pub fn finish(self) -> Picture {
        let arrows = self.arrows.into_values().collect();
        let folds = self.folds.into_values().collect();
        Picture { nodes: self.nodes, arrows, folds }
    }

    /// Draws as many of the current node's neighbours as fit, and records only a count of the rest.
    fn close_neighbourhood(&mut self) {
        let Some(mut neighbourhood) = self.neighbourhood.take() else { return };
        neighbourhood.close_neighbour(&self.positions);
        let Neighbourhood { mut rest, best, .. } = neighbourhood;
        let wanted = if rest.neighbours + rest.removed > HUB as u64 { SAMPLE } else { HUB };
        let most_nodes = MAX_NODES.min(self.nodes.len() + wanted);
        for ((_, far), neighbour) in best {
            let known = self.positions.get(&far).map(|far| rest.side.orient(rest.node, *far));
            let is_new =
                |change: &&Change| known.is_none_or(|(from, to)| !self.arrows.contains_key(&(from, to, **change)));
            let arrows = self.arrows.len() + neighbour.0.keys().filter(is_new).count();
            if arrows <= MAX_ARROWS && (known.is_some() || self.nodes.len() < most_nodes) {
                neighbour.count_in(&mut rest, -1);
                self.draw(rest.node, &far, neighbour);
            }
        }
        match rest.neighbours + rest.removed {
            0 => self.folds.remove(&(rest.node, rest.side)),
            _ => self.folds.insert((rest.node, rest.side), rest),
        };
    }

    fn draw(&mut self, near: usize, far: &str, neighbour: Neighbour) {
        let (distance, side) = self.round;
        let far = self.position(far);
        for onward in [Side::Up, Side::Down] {
            if onward == side || self.reach == Reach::Connected {
                self.enqueue(distance + 1, onward, far, !neighbour.is_only(Change::Removed));
            }
        }
        let (from, to) = side.orient(near, far);
        for (change, (label, edges)) in neighbour.0 {
            self.arrows.insert((from, to, change), Arrow { from, to, change, label, edges });
        }
    }

    fn enqueue(&mut self, distance: u64, side: Side, node: usize, is_live: bool) {
        let was_live = self.is_live.get(&(node, side)).copied();
        if distance < self.depth && was_live < Some(is_live) {
            self.is_live.insert((node, side), is_live);
            self.queue.push_back((distance, side, node));
        }
    }

    fn position(&mut self, id: &str) -> usize {
        *self.positions.entry(id.to_owned()).or_insert_with(|| {
            self.nodes.push(Node { id: id.to_owned(), ..Node::default() });
            self.nodes.len() - 1
        })
    }
}

impl Neighbourhood {
    fn close_neighbour(&mut self, drawn: &BTreeMap<String, usize>) {
        let Some((far, neighbour)) = self.open.take() else { return };
        neighbour.count_in(&mut self.rest, 1);
        let rank = if drawn.contains_key(&far) { 0 } else { 1 + u8::from(neighbour.is_only(Change::Same)) };
        self.best.insert((rank, far), neighbour);
        if self.best.len() > HUB {
            self.best.pop_last();
        }
    }
}
