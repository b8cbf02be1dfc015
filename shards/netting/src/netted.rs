//! The result of netting. Its constructor checks that every row's amount is conserved.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use itertools::Itertools;

use crate::limits::{BATCH_ROWS, BATCH_TEXT_BYTES, MAX_ROWS};
use crate::lot::{Groups, Lot, net};
use crate::plan::StageId;
use crate::plan::op::RESIDUAL;
use crate::solve::buckets::{Buckets, Entry};
use crate::{NettingError, Outcome, Plan, Result, Stage, Summary};

/// How many groups are prefetched together.
const PREFETCH_GROUPS: usize = 256;

/// The result of netting: every row of the ledger, allocated to one or more groups.
#[derive(Debug)]
pub struct Netted {
    /// The groups in the order in which the operators made them, followed by one group for each lot left unmatched.
    groups: Groups,
    /// For each group id, the group's position in `groups`.
    order: Vec<u32>,
    /// Each way in which a group can be made (its operator, labels and outcome): first those of the plan, and then one
    /// for the lots left unmatched.
    stages: Vec<Stage>,
    summary: Summary,
}

impl Netted {
    pub(crate) fn new(plan: &Plan, amounts: &[i64], mut groups: Groups, residual: Vec<Lot>) -> Result<Self> {
        if groups.len() + residual.len() > MAX_ROWS {
            return Err(NettingError::Refused(format!("the result has more than the limit of {MAX_ROWS} groups")));
        }
        let open = Stage { origin: RESIDUAL.into(), reason: None, outcome: Outcome::Open };
        let stages = plan.stages.iter().cloned().chain([open]).collect_vec();
        let matches = groups.len();
        residual.into_iter().for_each(|lot| groups.push(StageId(plan.stages.len() as u16), [lot]));
        let too_large = groups.iter().filter(|(_, lots)| i64::try_from(net(lots)).is_err());
        let (order, (conserved, (summary, too_large))) = rayon::join(
            || order(&groups, matches),
            || {
                let summary = || Summary::new(&groups, &stages, amounts.len(), plan.scale());
                rayon::join(
                    || conserve(amounts, &groups.shares),
                    || (summary(), too_large.min_by_key(|(_, lots)| lots[0].id)),
                )
            },
        );
        conserved?;
        if let Some((stage, lots)) = too_large {
            return Err(NettingError::Refused(format!(
                "the {:?} group of row {} nets to {} minor units, which does not fit in 64 bits; \
                 make its groups smaller, or lower the scale",
                stages[usize::from(stage.0)].origin,
                lots[0].id,
                net(lots),
            )));
        }
        Ok(Self { groups, order, stages, summary })
    }

    /// What was matched, written off and left open.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The schema of [`allocations`](Self::allocations).
    pub fn allocations_schema() -> SchemaRef {
        Arc::new(Schema::new(["id", "group_id", "amount"].map(integer_field).to_vec()))
    }

    /// The schema of [`groups`](Self::groups).
    pub fn groups_schema() -> SchemaRef {
        Arc::new(Schema::new(vec![
            integer_field("group_id"),
            Field::new("origin", DataType::Utf8, false),
            Field::new("reason", DataType::Utf8, true),
            integer_field("size"),
            integer_field("net"),
        ]))
    }

    /// Every share of every row, sorted by group id and then by row id. Batches are built lazily.
    pub fn allocations(&self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        let groups =
            pages(self.groups.len(), PREFETCH_GROUPS).flat_map(|page| self.fetch(page.clone()).into_iter().zip(page));
        let mut shares = groups.flat_map(|((_, lots), group)| lots.iter().map(move |lot| (group, *lot)));
        pages(self.groups.shares.len(), BATCH_ROWS).map(move |page| {
            let shares = shares.by_ref().take(page.len()).collect_vec();
            let columns = vec![
                integers(shares.iter().map(|(_, lot)| lot.id.into())),
                integers(shares.iter().map(|(group, _)| *group as i64)),
                integers(shares.iter().map(|(_, lot)| lot.amount)),
            ];
            Ok(RecordBatch::try_new(Self::allocations_schema(), columns)?)
        })
    }

    /// One row per group, sorted by group id. Batches are built lazily.
    pub fn groups(&self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        let text = |stage: &Stage| stage.origin.len() + stage.reason.as_ref().map_or(0, String::len);
        let rows = BATCH_ROWS.min(BATCH_TEXT_BYTES / self.stages.iter().map(text).fold(1, usize::max));
        pages(self.groups.len(), rows).map(|page| {
            let fetched = self.fetch(page.clone());
            let groups = || fetched.iter().copied();
            let columns = vec![
                integers(page.clone().map(|group| group as i64)),
                Arc::new(StringArray::from_iter_values(groups().map(|(stage, _)| &stage.origin))),
                Arc::new(groups().map(|(stage, _)| stage.reason.as_ref()).collect::<StringArray>()),
                integers(groups().map(|(_, lots)| lots.len() as i64)),
                integers(groups().map(|(_, lots)| net(lots) as i64)),
            ];
            Ok(RecordBatch::try_new(Self::groups_schema(), columns)?)
        })
    }

    /// Builds an index from each row to its shares. The index uses about 24 bytes per share.
    pub fn by_row(&self) -> SharesByRow<'_> {
        let mut starts = vec![0; self.summary.rows as usize + 1];
        self.groups.shares.iter().for_each(|lot| starts[lot.row()] += 1);
        let mut end = 0;
        for count in &mut starts {
            end += *count;
            *count = end;
        }
        let mut shares = vec![(0, 0); end];
        for group in (0..self.groups.len()).rev() {
            for lot in self.group(group).1 {
                starts[lot.row()] -= 1;
                shares[starts[lot.row()]] = (group, lot.amount);
            }
        }
        SharesByRow { netted: self, starts, shares }
    }

    fn group(&self, group: usize) -> (&Stage, &[Lot]) {
        let (stage, lots) = self.groups.get(self.order[group] as usize);
        (&self.stages[usize::from(stage.0)], lots)
    }

    /// Looks up groups by id, and prefetches their lots, which are scattered in memory. The reads are independent, so
    /// their cache misses overlap.
    fn fetch(&self, groups: Range<usize>) -> Vec<(&Stage, &[Lot])> {
        let found = groups.map(|group| self.group(group)).collect_vec();
        black_box(found.iter().fold(0, |all, (_, lots)| all ^ lots[0].id));
        found
    }
}

/// The part of a row that is in one group.
#[derive(Clone, Copy, Debug)]
pub struct Share<'a> {
    /// The group's id.
    pub group: u64,
    /// The share's signed amount, in minor units (such as cents).
    pub amount: i64,
    /// What made the group.
    pub stage: &'a Stage,
}

/// An index from each ledger row to its shares: the amounts that the row contributes to groups.
#[derive(Debug)]
pub struct SharesByRow<'a> {
    netted: &'a Netted,
    /// Where each row's shares start in `shares`.
    starts: Vec<usize>,
    /// The group and the amount of each share.
    shares: Vec<(usize, i64)>,
}

impl<'a> SharesByRow<'a> {
    /// The shares of a row, by group. Every row of the ledger has at least one. An id outside the ledger has none.
    pub fn of(&self, id: usize) -> impl ExactSizeIterator<Item = Share<'a>> {
        let span = if id < self.starts.len() - 1 { self.starts[id]..self.starts[id + 1] } else { 0..0 };
        let share = |&(group, amount)| Share { group: group as u64, amount, stage: self.netted.group(group).0 };
        self.shares[span].iter().map(share)
    }
}

/// Returns the positions of the groups in output order. The first `matches` groups are those that operators made, and
/// they are sorted by their lists of row ids. The remaining groups hold the unmatched lots, and stay last.
///
/// Groups with the same list of ids keep the order in which they were made.
fn order(groups: &Groups, matches: usize) -> Vec<u32> {
    let first = |((_, lots), position): ((_, &[Lot]), _)| Entry { key: lots[0].id.into(), position };
    let Buckets(mut order) = Buckets::of(groups.iter().zip(0..matches as u32).map(first));
    let ids = |entry: &Entry| groups.get(entry.at()).1.iter().map(|lot| lot.id);
    order.chunk_by_mut(|a, b| a.key == b.key).for_each(|ties| ties.sort_by(|a, b| ids(a).cmp(ids(b))));
    order.iter().map(|entry| entry.position).chain(matches as u32..groups.len() as u32).collect()
}

/// Checks that each row's shares have the row's sign, and sum to its amount.
pub(crate) fn conserve(amounts: &[i64], shares: &[Lot]) -> Result<()> {
    let mut left = amounts.to_vec();
    for &Lot { id, amount } in shares {
        let rest = left.get(id as usize).and_then(|&left| Lot { id, amount: left }.less(amount));
        left[id as usize] = rest.ok_or(NettingError::NotConserved(id))?.amount;
    }
    left.iter().position(|&left| left != 0).map_or(Ok(()), |row| Err(NettingError::NotConserved(row as u32)))
}

fn pages(rows: usize, size: usize) -> impl Iterator<Item = Range<usize>> {
    (0..rows).step_by(size).map(move |start| start..rows.min(start + size))
}

fn integer_field(name: &str) -> Field {
    Field::new(name, DataType::Int64, false)
}

fn integers(values: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}
