//! Places boxes and routes lines between them, in layers from left to right.

use std::collections::BTreeMap;

use dagre::graph::{Graph, GraphOptions};
use dagre::layout::types::LabelPos;
use dagre::{EdgeLabel, LayoutOptions, NodeLabel, RankDir};
use itertools::Itertools;

const MARGIN: f64 = 24.0;

/// A line that runs right to left meets its boxes this far below their middle, to stay apart from the other lines.
const BACKWARD_DROP: f64 = 12.0;

/// `(x, y)` or `(width, height)`, in pixels.
pub(super) type Pair = (f64, f64);

/// A line to route: the indexes of its two boxes, and the size of its label.
pub(super) type Line = (usize, usize, Pair);

pub(super) struct Layout {
    pub size: Pair,
    /// The centre of each box.
    pub centres: Vec<Pair>,
    pub routes: Vec<Route>,
}

pub(super) struct Route {
    /// The path from the side of one box to the side of the other. It is horizontal wherever it passes through a column
    /// of boxes or labels, so it crosses none of them.
    pub points: Vec<Pair>,
    pub label: Pair,
}

/// Lays out boxes of the given sizes, and the lines between them. No line may join a box to itself.
pub(super) fn lay_out(boxes: &[Pair], lines: &[Line]) -> Layout {
    let graph = place(boxes, lines);
    let centre = |at| graph.node(&name(at)).and_then(|node| node.x.zip(node.y)).unwrap_or_default();
    let centres = (0..boxes.len()).map(centre).collect_vec();
    let edges =
        lines.iter().enumerate().map(|(at, (from, to, _))| graph.edge(&name(*from), &name(*to), Some(&name(at))));
    let edges = edges.collect_vec();
    let labels = edges.iter().map(|edge| edge.and_then(|edge| edge.x.zip(edge.y)).unwrap_or_default()).collect_vec();

    // `dagre` arranges boxes and labels in columns, called layers. All centres in a layer have the same x, so x
    // identifies the layer.
    let mut layer_widths = BTreeMap::<i64, f64>::new();
    let mut size: Pair = (0.0, 0.0);
    for ((x, y), (width, height)) in
        centres.iter().zip(boxes).chain(labels.iter().zip(lines.iter().map(|line| &line.2)))
    {
        layer_widths.entry(x.round() as i64).and_modify(|widest| *widest = widest.max(*width)).or_insert(*width);
        size = (size.0.max(x + width / 2.0), size.1.max(y + height / 2.0));
    }

    let mut routes = Vec::new();
    for ((&(from, to, _), edge), label) in lines.iter().zip(edges).zip(labels) {
        let points = route([from, to].map(|end| (centres[end], boxes[end].0)), edge, &layer_widths);
        size.1 = points.iter().fold(size.1, |bottom, (_, y)| bottom.max(*y));
        routes.push(Route { points, label });
    }
    Layout { size: (size.0 + MARGIN, size.1 + MARGIN), centres, routes }
}

/// Returns the points of a line between two boxes. `ends` has the centre and the width of each box. `edge` says where
/// the line crosses each layer (column of boxes) between them, and `layer_widths` maps a layer's x to its width.
fn route(ends: [(Pair, f64); 2], edge: Option<&EdgeLabel>, layer_widths: &BTreeMap<i64, f64>) -> Vec<Pair> {
    let [(from, from_width), (to, to_width)] = ends;
    let drop = if to.0 < from.0 { BACKWARD_DROP } else { 0.0 };
    let [start, end] = [from, to].map(|(x, y)| (x, y + drop));
    // Half of `width`, negated if the line runs from right to left.
    let onward = |width: f64| (width / 2.0).copysign(end.0 - start.0);
    let between = edge.and_then(|edge| edge.points.get(1..edge.points.len().checked_sub(1)?)).unwrap_or_default();
    let crossings = [start].into_iter().chain(between.iter().map(|point| (point.x, point.y))).chain([end]);
    let cross_layer = |(x, y): Pair| {
        let half = onward(layer_widths.get(&(x.round() as i64)).copied().unwrap_or_default());
        [(x - half, y), (x + half, y)]
    };
    let mut points = crossings.flat_map(cross_layer).collect_vec();
    let last = points.len() - 1;
    points[0].0 = start.0 + onward(from_width);
    points[last].0 = end.0 - onward(to_width);
    points.into_iter().dedup().collect()
}

/// Has `dagre` choose the positions.
fn place(boxes: &[Pair], lines: &[Line]) -> Graph<NodeLabel, EdgeLabel> {
    let mut graph = Graph::with_options(GraphOptions { directed: true, multigraph: true, compound: true });
    for (at, &(width, height)) in boxes.iter().enumerate() {
        graph.set_node(name(at), Some(NodeLabel { width, height, ..NodeLabel::default() }));
    }
    for (at, &(from, to, (width, height))) in lines.iter().enumerate() {
        let label = EdgeLabel { width, height, labelpos: LabelPos::Center, ..EdgeLabel::default() };
        graph.set_edge(name(from), name(to), Some(label), Some(&name(at)));
    }
    let spacing = LayoutOptions { nodesep: 16.0, edgesep: 8.0, ranksep: 80.0, ..LayoutOptions::default() };
    dagre::layout(
        &mut graph,
        Some(LayoutOptions { rankdir: RankDir::LR, marginx: MARGIN, marginy: MARGIN, ..spacing }),
    );
    graph
}

/// The name of a box or a line in `dagre`. `dagre` breaks ties by comparing names, so they are padded with zeros to
/// sort in numeric order.
fn name(at: usize) -> String {
    format!("{at:04}")
}
