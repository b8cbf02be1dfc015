//! Decides which nodes accept clients' calls when peers turn out to serve different histories.
//!
//! Histories differ when a node is started on a mistyped `--data`, or on a restored copy. A query never mixes two
//! histories, whatever is decided here. But clients treat a cluster's nodes as interchangeable, so only one *side* (a
//! group of nodes that share a history) should answer clients. Every node ranks the sides by the same rule. A node
//! whose side does not rank first steps *aside*: it refuses clients' calls.

use std::cmp::Reverse;

use itertools::Itertools;

/// Whether a node accepts clients' calls.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::node) enum ServingState {
    /// The node has yet to hear from its peers. Calls wait.
    Undecided,
    Serving,
    /// The node refuses calls, because its store differs from that of the peer at this address.
    Aside(String),
}

/// What a node reports about itself and its store.
#[derive(Clone, Debug)]
pub(super) struct NodeSummary {
    pub address: String,
    pub store_id: String,
    pub logseq: u64,
    pub started: i64,
    pub is_aside: bool,
}

/// Ranks a group of nodes whose stores share a history. Only the highest-ranked group serves clients. Groups are
/// compared by these, in order: already serving, having data, more nodes, more commits, and having the oldest node.
fn rank<'a>(side: &[&'a NodeSummary]) -> impl Ord + use<'a> {
    let logseq = side.iter().map(|node| node.logseq).max().unwrap_or(0);
    let oldest = side.iter().map(|node| (node.started, node.address.as_str())).min();
    (side.iter().any(|node| !node.is_aside), logseq > 0, side.len(), logseq, Reverse(oldest))
}

/// Decides this node's state after a check of its peers. `own` describes this node, `sharing` the peers that have the
/// same history, and `differing` the peers that do not.
pub(super) fn decide(
    before: &ServingState,
    own: &NodeSummary,
    sharing: &[NodeSummary],
    differing: &[NodeSummary],
) -> ServingState {
    let ours = sharing.iter().chain([own]).collect_vec();
    let sides = differing.iter().into_group_map_by(|node| &node.store_id);
    match sides.into_values().max_by_key(|side| rank(side)) {
        Some(theirs) if rank(&theirs) > rank(&ours) => ServingState::Aside(theirs[0].address.clone()),
        // No peer with a different store answered. If this node and the peers that share its store are all refusing
        // calls, keep refusing: the other nodes may only be down, which does not make this node's store the right one.
        None if ours.iter().all(|node| node.is_aside) => before.clone(),
        _ => ServingState::Serving,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(address: &str, store: &str, logseq: u64, started: i64) -> NodeSummary {
        NodeSummary { address: address.into(), store_id: store.into(), logseq, started, is_aside: false }
    }

    /// Asserts that two groups of nodes with different stores reach the same decision: `winners` serve clients, and
    /// `losers` refuse their calls.
    #[track_caller]
    fn assert_wins(winners: &[NodeSummary], losers: &[NodeSummary]) {
        assert_eq!(decide(&ServingState::Undecided, &winners[0], &winners[1..], losers), ServingState::Serving);
        let aside = ServingState::Aside(winners[0].address.clone());
        assert_eq!(decide(&ServingState::Undecided, &losers[0], &losers[1..], winners), aside);
    }

    #[test]
    fn a_store_with_data_wins_over_any_number_of_empty_ones() {
        assert_wins(&[node("a", "right", 1, 9)], &[node("b", "typo", 0, 1), node("c", "typo", 0, 1)]);
    }

    #[test]
    fn then_more_nodes_win_then_more_commits_then_the_older_node() {
        assert_wins(&[node("a", "s", 5, 9), node("b", "s", 5, 9)], &[node("c", "s", 6, 1)]);
        assert_wins(&[node("a", "s", 6, 9)], &[node("b", "s", 5, 1)]);
        assert_wins(&[node("b", "s", 5, 1)], &[node("a", "s", 5, 2)]);
    }

    #[test]
    fn a_node_stays_aside_while_the_others_restart() {
        let wrong = NodeSummary { is_aside: true, ..node("b", "typo", 0, 1) };
        let aside = ServingState::Aside("a".into());
        assert_eq!(decide(&aside, &wrong, &[], &[]), aside);
        assert_wins(&[node("a", "right", 0, 9)], std::slice::from_ref(&wrong));
        assert_eq!(decide(&aside, &wrong, &[node("a", "typo", 0, 9)], &[]), ServingState::Serving);
    }
}
