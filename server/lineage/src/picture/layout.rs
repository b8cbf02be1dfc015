//! Places boxes and routes lines between them, in layers from left to right.

use dagre::graph::{Graph, GraphOptions};
use dagre::layout::types::LabelPos;
use dagre::{EdgeLabel, LayoutOptions, NodeLabel, RankDir};

const MARGIN: f64 = 24.0;

/// Across, then down.
pub(super) type Pair = (f64, f64);

/// A line between two boxes, by position, and the size of its label.
pub(super) type Line = (usize, usize, Pair);

pub(super) struct Layout {
    pub size: Pair,
    /// The centre of each box.
    pub centres: Vec<Pair>,
    pub routes: Vec<Route>,
}

pub(super) struct Route {
    /// Where it crosses each layer between its ends.
    pub through: Vec<Pair>,
    pub label: Pair,
}

/// No line may join a box to itself.
pub(super) fn lay_out(boxes: &[Pair], lines: &[Line]) -> Layout {
    let mut graph = Graph::with_options(GraphOptions { directed: true, multigraph: true, compound: true });
    for (at, &(width, height)) in boxes.iter().enumerate() {
        graph.set_node(name(at), Some(NodeLabel { width, height, ..NodeLabel::default() }));
    }
    for (at, &(from, to, (width, height))) in lines.iter().enumerate() {
        let label = EdgeLabel { width, height, labelpos: LabelPos::Center, ..EdgeLabel::default() };
        graph.set_edge(name(from), name(to), Some(label), Some(&name(at)));
    }
    let spacing = LayoutOptions { nodesep: 16.0, edgesep: 10.0, ranksep: 64.0, ..LayoutOptions::default() };
    dagre::layout(
        &mut graph,
        Some(LayoutOptions { rankdir: RankDir::LR, marginx: MARGIN, marginy: MARGIN, ..spacing }),
    );

    let centre = |at| graph.node(&name(at)).and_then(|node| node.x.zip(node.y)).unwrap_or_default();
    let route = |(at, &(from, to, _)): (usize, &Line)| {
        let edge = graph.edge(&name(from), &name(to), Some(&name(at)));
        let points = edge.and_then(|edge| edge.points.get(1..edge.points.len().checked_sub(1)?)).unwrap_or_default();
        let label = edge.and_then(|edge| edge.x.zip(edge.y)).unwrap_or_default();
        Route { through: points.iter().map(|point| (point.x, point.y)).collect(), label }
    };
    let (centres, routes): (Vec<_>, Vec<_>) =
        ((0..boxes.len()).map(centre).collect(), lines.iter().enumerate().map(route).collect());

    let corners = centres.iter().zip(boxes).map(|((x, y), (width, height))| (x + width / 2.0, y + height / 2.0));
    let extremes = corners.chain(routes.iter().flat_map(|route| route.through.iter().copied()));
    let size = extremes.fold((0.0, 0.0), |size: Pair, (x, y)| (size.0.max(x + MARGIN), size.1.max(y + MARGIN)));
    Layout { size, centres, routes }
}

/// The library breaks ties by name.
fn name(at: usize) -> String {
    format!("{at:04}")
}
