//! The totals of a result.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::lot::{Groups, net};
use crate::{Outcome, Stage};

/// What was matched, written off and left open. Amounts are exact, in minor units, and may exceed 64 bits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Rows of the ledger.
    pub rows: u64,
    /// Decimals of the amounts: 12345 at a scale of 2 is 123.45.
    pub scale: u8,
    /// All groups.
    pub total: Tally,
    /// The groups whose rows were matched against each other.
    pub matched: Tally,
    /// The groups that were written off, rather than matched, by a soak operator.
    pub written_off: Tally,
    /// The amounts that were neither matched nor written off.
    pub open: Tally,
    /// The totals for each reason (the tags of the `label` operators around a match), in the plan's order. Amounts left
    /// open have no reason, and are not counted here.
    pub reasons: Vec<ReasonSummary>,
    /// The totals for each stage, in the plan's order, including stages that made no group.
    pub stages: Vec<StageSummary>,
    /// The total cost of all runs of `flow`, in thousandths, including the penalties for unmatched units.
    pub flow_cost: i128,
}

/// The totals of some groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// The number of groups.
    pub groups: u64,
    /// The number of rows that contribute an amount to these groups. A row that is split among several groups counts
    /// once in each tally that includes any of them.
    pub rows: u64,
    /// The sum of the magnitudes of the shares.
    pub value: i128,
    /// The signed sum of the shares.
    pub net: i128,
}

/// The amounts that were matched or written off for one reason. A reason is the tags of the `label` operators around
/// the operator that made a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReasonSummary {
    /// The reason, or `None` for operators that are not inside any `label`.
    pub reason: Option<String>,
    /// The groups whose rows were matched against each other.
    pub matched: Tally,
    /// The groups that were written off, rather than matched, by a soak operator.
    pub written_off: Tally,
}

/// The amounts that were matched or written off by one stage: the operators with the same origin, reason and outcome.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StageSummary {
    /// Which stage.
    pub stage: Stage,
    /// The totals of the stage's groups.
    pub cleared: Tally,
}

impl Summary {
    pub(crate) fn new(groups: &Groups, stages: &[Stage], rows: usize, scale: u8) -> Self {
        let counts = Counts::new(groups, stages, rows);
        let of_outcome = |outcome| counts.tally(|stage| stage.outcome == outcome);
        let clearing = || stages.iter().filter(|stage| stage.outcome != Outcome::Open);
        let reasons = clearing().map(|stage| &stage.reason).unique().map(|reason| {
            let of_reason = |outcome| counts.tally(|stage| stage.outcome == outcome && stage.reason == *reason);
            let matched = of_reason(Outcome::Matched);
            let written_off = of_reason(Outcome::WrittenOff);
            ReasonSummary { reason: reason.clone(), matched, written_off }
        });
        let summarise = |stage: &Stage| StageSummary { stage: stage.clone(), cleared: counts.tally(|of| of == stage) };
        Self {
            rows: rows as u64,
            scale,
            total: counts.tally(|_| true),
            matched: of_outcome(Outcome::Matched),
            written_off: of_outcome(Outcome::WrittenOff),
            open: of_outcome(Outcome::Open),
            reasons: reasons.collect(),
            stages: clearing().map(summarise).collect(),
            flow_cost: groups.flow_cost,
        }
    }
}

/// Totals for each `Stage`, from which the totals of any set of stages can be computed. Most totals are simply summed.
/// The row count is not, because a row that is split among several stages must count only once.
struct Counts<'a> {
    stages: &'a [Stage],
    /// The totals of each stage. Here `rows` counts only the rows that are wholly in one group. Rows that are split
    /// among groups are counted in `splits`.
    tallies: Vec<Tally>,
    /// The rows that are split among groups. Each item is a count of rows, and the set of stages that made those rows'
    /// groups.
    splits: Vec<(usize, Vec<usize>)>,
}

impl<'a> Counts<'a> {
    fn new(groups: &Groups, stages: &'a [Stage], rows: usize) -> Self {
        let mut shares = vec![0u8; rows];
        groups.shares.iter().for_each(|lot| shares[lot.row()] = shares[lot.row()].saturating_add(1));
        let mut tallies = vec![Tally::default(); stages.len()];
        let mut split = Vec::new();
        for (stage, lots) in groups.iter() {
            let stage = usize::from(stage.0);
            let tally = &mut tallies[stage];
            tally.groups += 1;
            tally.net += net(lots);
            for lot in lots {
                tally.value += i128::from(lot.magnitude());
                if shares[lot.row()] == 1 { tally.rows += 1 } else { split.push((lot.id, stage)) }
            }
        }
        split.sort_unstable();
        let sets = split.chunk_by(|a, b| a.0 == b.0).map(|row| row.iter().map(|share| share.1).dedup().collect_vec());
        Self { stages, tallies, splits: sets.sorted_unstable().dedup_with_count().collect() }
    }

    fn tally(&self, wanted: impl Fn(&Stage) -> bool) -> Tally {
        let wanted = self.stages.iter().map(wanted).collect_vec();
        let split = self.splits.iter().filter(|(_, stages)| stages.iter().any(|&stage| wanted[stage]));
        let mut sum = Tally { rows: split.map(|(rows, _)| *rows as u64).sum(), ..Tally::default() };
        for (tally, _) in self.tallies.iter().zip(&wanted).filter(|(_, wanted)| **wanted) {
            sum.groups += tally.groups;
            sum.rows += tally.rows;
            sum.value += tally.value;
            sum.net += tally.net;
        }
        sum
    }
}
