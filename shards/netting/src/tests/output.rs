//! The output tables, the summary, and the check of conservation.

use itertools::Itertools;
use serde_json::json;

use super::fixtures::{groups, net, row, rows, try_net};
use crate::limits::BATCH_ROWS;
use crate::lot::Lot;
use crate::netted::conserve;
use crate::{NettingError, Summary, Tally};

#[test]
fn a_lost_or_invented_unit_is_caught() {
    let check = |shares: &[(u32, i64)]| {
        conserve(&[5, -5], &shares.iter().map(|&(id, amount)| Lot { id, amount }).collect_vec())
    };
    assert!(check(&[(0, 2), (1, -5), (0, 3)]).is_ok());
    assert!(matches!(check(&[(0, 5), (1, -4)]), Err(NettingError::NotConserved(1))));
    assert!(matches!(check(&[(0, 6), (0, -1), (1, -5)]), Err(NettingError::NotConserved(0))));
}

#[test]
fn a_net_past_64_bits_is_refused() {
    let soak = json!({"op": "soak_all", "origin": "rest", "by": "day"});
    let error = try_net(&soak, &rows([i64::MAX, 1])).unwrap_err();
    assert!(error.is_input() && error.to_string().contains("nets to 9223372036854775808"), "{error}");
}

#[test]
fn a_split_row_counts_once_in_each_tally() {
    let flow = json!({"op": "label", "tag": "paid", "inner": {"op": "flow", "day": "day", "tokens": "memo"}});
    let steps =
        json!({"op": "seq", "steps": [flow, {"op": "exact"}, {"op": "soak_small", "origin": "dust", "max_abs": 1}]});
    let netted = net(steps, &[row(100).memo("INV1"), row(-60).memo("INV1"), row(-40).day(500), row(1), row(9)]);
    let summary = netted.summary();
    assert_eq!(summary.total, Tally { groups: 4, rows: 5, value: 210, net: 10 });
    assert_eq!(summary.matched, Tally { groups: 2, rows: 3, value: 200, net: 0 });
    assert_eq!(summary.open, Tally { groups: 1, rows: 1, value: 9, net: 9 });
    let reasons = summary.reasons.iter().map(|of| (of.reason.as_deref(), of.matched.rows, of.written_off.rows));
    assert_eq!(reasons.collect_vec(), [(Some("paid"), 2, 0), (None, 2, 1)]);
    let by_row = netted.by_row();
    assert_eq!(by_row.of(0).map(|share| (share.group, share.amount)).collect_vec(), [(0, 60), (1, 40)]);
    assert_eq!(by_row.of(5).len(), 0);
}

#[test]
fn the_summary_is_exact_past_64_bits() {
    let netted = net(json!({"op": "exact"}), &rows([i64::MIN; 3]));
    let text = serde_json::to_string(netted.summary()).unwrap();
    assert!(text.contains(r#""open":{"groups":3,"rows":3,"value":27670116110564327424,"net":-27670116110564327424}"#));
    assert_eq!(serde_json::from_str::<Summary>(&text).unwrap(), *netted.summary());
}

#[test]
fn batches_are_bounded_and_may_cut_a_group() {
    let ledger = (0..=BATCH_ROWS as i64 / 3).flat_map(|_| rows([2, -1, -1])).collect_vec();
    let netted = net(json!({"op": "running_zero", "order": "day"}), &ledger);
    assert_eq!(netted.allocations().map(|batch| batch.unwrap().num_rows()).collect_vec(), [BATCH_ROWS, 2]);
    assert_eq!(groups(&netted).len(), ledger.len() / 3);
}

#[test]
fn an_empty_ledger_has_no_groups() {
    assert_eq!(groups(&net(json!({"op": "flow", "day": "day"}), &[])), []);
}
