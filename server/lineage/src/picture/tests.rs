use std::collections::BTreeSet;

use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::Change::{Added, Removed, Same};
use super::layout::lay_out;
use super::text::shorten;
use super::walk::{HUB, MAX_ARROWS, MAX_NODES, SAMPLE};
use super::{Change, Fold, Hop, Picture, Reach, Side, Styling, Walk};

type Edge = (String, String, Change);

const DOWN: Reach = Reach::One(Side::Down);

fn edge(from: impl ToString, to: impl ToString, change: Change) -> Edge {
    (from.to_string(), to.to_string(), change)
}

/// Parses edges from words: `ab` is an unchanged edge from a to b, `+ab` is an added edge, and `-ab` is a removed edge.
fn edges(words: &str) -> Vec<Edge> {
    let change = |word: &str| {
        if word.starts_with('+') {
            Added
        } else if word.starts_with('-') {
            Removed
        } else {
            Same
        }
    };
    words.split(' ').map(|word| edge(&word[word.len() - 2..][..1], &word[word.len() - 1..], change(word))).collect()
}

fn walk(edges: &[Edge], start: &str, reach: Reach, depth: Option<u64>) -> Picture {
    let mut walk = Walk::new(start, reach, depth);
    while let Some(round) = walk.next_round() {
        let hops = edges.iter().map(|(from, to, change)| (round.side.orient(from, to), *change));
        for ((near, far), change) in hops.filter(|((near, _), _)| round.nodes.contains(near)).sorted() {
            walk.push(Hop { near, far, type_name: "uses", role: "", change });
        }
    }
    walk.finish()
}

fn drawn(picture: &Picture) -> Vec<Edge> {
    let id = |at: usize| &picture.nodes[at].id;
    picture.arrows.iter().map(|arrow| edge(id(arrow.from), id(arrow.to), arrow.change)).sorted().collect()
}

#[test]
fn lineage_goes_up_and_down_and_never_turns_round() {
    let graph = edges("ab bc bx cd de yd");
    assert_eq!(drawn(&walk(&graph, "c", Reach::Lineage, None)), edges("ab bc cd de"));
    assert_eq!(drawn(&walk(&graph, "c", Reach::Lineage, Some(1))), edges("bc cd"));
    assert_eq!(drawn(&walk(&graph, "c", Reach::One(Side::Up), None)), edges("ab bc"));
    assert_eq!(drawn(&walk(&graph, "c", Reach::Connected, None)), graph);
}

#[test]
fn beyond_a_removed_edge_only_removals_are_drawn_unless_a_live_path_leads_there() {
    assert_eq!(drawn(&walk(&edges("-ab -bc bd"), "a", DOWN, None)), edges("-ab -bc"));
    let graph = edges("-ab +ax -bc bd xy yb");
    assert_eq!(drawn(&walk(&graph, "a", DOWN, None)), graph);
}

#[test]
fn a_hub_is_folded_and_shows_its_changes_first() {
    let mut graph = (0..50_000).map(|leaf| edge("hub", leaf, Same)).collect_vec();
    assert!(walk(&graph[..HUB], "hub", DOWN, None).folds.is_empty());
    graph.extend((0..SAMPLE).map(|leaf| edge("hub", format!("new{leaf}"), Added)).chain([edge("hub", "old", Removed)]));
    let picture = walk(&graph, "hub", DOWN, None);
    assert_eq!(drawn(&picture), graph[50_000..][..SAMPLE]);
    assert_eq!(picture.folds, [Fold { node: 0, side: Side::Down, neighbours: 50_000, added: 0, removed: 1 }]);
    assert!([picture.dot(), picture.svg(Styling::Linked)].iter().all(|text| text.contains("50,000 more")));
}

#[test]
fn parallel_edges_share_an_arrow() {
    let picture = walk(&vec![edge("a", "b", Same); 1001], "a", DOWN, None);
    assert_eq!(picture.arrows.iter().map(|arrow| arrow.caption()).collect_vec(), ["uses and 1,000 more"]);
}

#[test]
fn a_long_chain_ends_in_a_fold() {
    let picture = walk(&(0..1000).map(|at| edge(at, at + 1, Same)).collect_vec(), "0", DOWN, None);
    assert_eq!((picture.nodes.len(), picture.folds.len()), (MAX_NODES, 1));
    assert!(picture.svg(Styling::Linked).contains("1 more"));
}

#[test]
fn ids_stay_text() {
    let id = "</title><b>&amp;\"\\N\n\u{202e}\u{ffff}";
    let mut picture = walk(&[edge(id, id, Same)], id, DOWN, None);
    (picture.nodes[0].type_name, picture.arrows[0].label) = (Some("<b>\"".into()), "<b>\"".into());
    let svg = picture.svg(Styling::Embedded);
    let dot = picture.dot();
    assert!(
        svg.contains(r#"<title>&lt;/title&gt;&lt;b&gt;&amp;amp;"\N\n\u{202e}\u{ffff}</title>"#) && !svg.contains("<b>")
    );
    assert!(dot.contains(r#"n0 [label="</title><b>&amp;amp;\"\\N\\n\\u{202e}\\u{ffff}\n<b>\"", penwidth=2]"#), "{dot}");
    assert!(dot.contains(r#"n0 -> n0 [label="<b>\""]"#));
}

#[test]
fn a_long_id_takes_two_lines_and_then_loses_its_middle() {
    let svg = walk(&[], "dataset:s3://bucket:orders/2025/", DOWN, None).svg(Styling::Linked);
    assert!(svg.contains(">dataset:s3://bucket:orders/</text>") && svg.contains(">2025/</text>"));
    assert_eq!([shorten("abcdefghí", 9), shorten("ábcdefghijk", 9)], ["abcdefghí", "ábc…ghijk"]);
}

fn any_graph(nodes: usize, edges: usize) -> impl Strategy<Value = Vec<Edge>> {
    let change = prop::sample::select(vec![Same, Same, Same, Added, Removed]);
    prop::collection::vec((0..nodes, 0..nodes, change).prop_map(|(from, to, change)| edge(from, to, change)), 0..edges)
}

proptest! {
    #![proptest_config(Config { cases: 32, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_neighbour_of_a_drawn_node_is_drawn_or_counted(mut graph in any_graph(200, 6000)) {
        graph.retain(|edge| edge.2 != Removed);
        let picture = walk(&graph, "0", DOWN, None);
        prop_assert!(picture.nodes.len() <= MAX_NODES && picture.arrows.len() <= MAX_ARROWS);
        for (at, node) in picture.nodes.iter().enumerate() {
            let all: BTreeSet<_> = graph.iter().filter(|edge| edge.0 == node.id).map(|edge| &edge.1).collect();
            let shown = picture.arrows.iter().filter(|arrow| arrow.from == at).unique_by(|arrow| arrow.to).count();
            let folded: u64 = picture.folds.iter().filter(|fold| fold.node == at).map(|fold| fold.neighbours).sum();
            prop_assert_eq!(shown + folded as usize, all.len());
        }
    }

    #[test]
    fn any_graph_is_drawn_the_same_each_time_with_no_box_under_a_box_or_a_line(graph in any_graph(12, 40)) {
        let picture = walk(&graph, "0", Reach::Connected, None);
        prop_assert_eq!(picture.svg(Styling::Linked), picture.svg(Styling::Linked));
        let lines = picture.arrows.iter().filter(|arrow| arrow.from != arrow.to).map(|arrow| (arrow.from, arrow.to, (30.0, 14.0)));
        let layout = lay_out(&vec![(80.0, 40.0); picture.nodes.len()], &lines.collect_vec());
        let apart = |(a, b): (&(f64, f64), &(f64, f64))| (a.0 - b.0).abs() >= 80.0 || (a.1 - b.1).abs() >= 40.0;
        prop_assert!(layout.centres.iter().tuple_combinations().all(apart));
        for (a, b) in layout.routes.iter().flat_map(|route| route.points.iter().tuple_windows()) {
            let overlaps = |a: f64, b: f64, centre: f64, half: f64| a.min(b) < centre + half && a.max(b) > centre - half;
            let meets = |(x, y): &(f64, f64)| overlaps(a.0, b.0, *x, 39.0) && overlaps(a.1, b.1, *y, 19.0);
            prop_assert!(!layout.centres.iter().any(meets));
        }
    }
}
