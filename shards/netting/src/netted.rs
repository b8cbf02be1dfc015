//! The result of netting, which cannot be made unless it conserves.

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

/// Groups that are fetched from memory together.
const TOGETHER: usize = 256;

/// Every row of a ledger, shared out among groups.
#[derive(Debug)]
pub struct Netted {
    /// In the order of their ids: matches, then residuals.
    groups: Groups,
    /// The plan's stages, then that of the residuals.
    stages: Vec<Stage>,
    summary: Summary,
}

impl Netted {
    pub(crate) fn new(plan: &Plan, amounts: &[i64], matches: Groups, residual: Vec<Lot>) -> Result<Self> {
        if matches.len() + residual.len() > MAX_ROWS {
            return Err(NettingError::Refused(format!("the result has more than the limit of {MAX_ROWS} groups")));
        }
        let open = Stage { origin: RESIDUAL.into(), reason: None, outcome: Outcome::Open };
        let stages = plan.stages.iter().cloned().chain([open]).collect_vec();
        let groups = arrange(matches, residual, StageId(plan.stages.len() as u16));
        let too_large = || groups.iter().find(|(_, lots)| i64::try_from(net(lots)).is_err());
        let ((conserved, too_large), summary) = rayon::join(
            || (conserve(amounts, &groups.shares), too_large()),
            || Summary::new(&groups, &stages, amounts.len(), plan.scale()),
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
        Ok(Self { groups, stages, summary })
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

    /// Each share of each row, by group and then by id. A batch is made when it is asked for.
    pub fn allocations(&self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        let mut group = 0;
        pages(self.groups.shares.len(), BATCH_ROWS).map(move |page| {
            let shares = &self.groups.shares[page.clone()];
            let group_ids = page.map(|share| {
                group += usize::from(share == self.groups.span(group).end);
                group as i64
            });
            let columns = vec![
                integers(shares.iter().map(|lot| lot.id.into())),
                integers(group_ids),
                integers(shares.iter().map(|lot| lot.amount)),
            ];
            Ok(RecordBatch::try_new(Self::allocations_schema(), columns)?)
        })
    }

    /// Each group, by id. A batch is made when it is asked for.
    pub fn groups(&self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        let text = |stage: &Stage| stage.origin.len() + stage.reason.as_ref().map_or(0, String::len);
        let rows = BATCH_ROWS.min(BATCH_TEXT_BYTES / self.stages.iter().map(text).fold(1, usize::max));
        pages(self.groups.len(), rows).map(|page| {
            let groups = || page.clone().map(|group| self.group(group));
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

    /// Indexes the shares by row, in about 24 bytes each.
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
            for lot in self.groups.get(group).1 {
                starts[lot.row()] -= 1;
                shares[starts[lot.row()]] = (group, lot.amount);
            }
        }
        SharesByRow { netted: self, starts, shares }
    }

    fn group(&self, group: usize) -> (&Stage, &[Lot]) {
        let (stage, lots) = self.groups.get(group);
        (&self.stages[usize::from(stage.0)], lots)
    }
}

/// The part of a row that is in one group.
#[derive(Clone, Copy, Debug)]
pub struct Share<'a> {
    /// The group's id.
    pub group: u64,
    /// Minor units.
    pub amount: i64,
    /// What made the group.
    pub stage: &'a Stage,
}

/// The shares of a result, by row.
#[derive(Debug)]
pub struct SharesByRow<'a> {
    netted: &'a Netted,
    starts: Vec<usize>,
    /// The group and the amount of each.
    shares: Vec<(usize, i64)>,
}

impl<'a> SharesByRow<'a> {
    /// The shares of a row, by group. Every row of the ledger has one at least, and any other has none.
    pub fn of(&self, id: usize) -> impl ExactSizeIterator<Item = Share<'a>> {
        let span = if id < self.starts.len() - 1 { self.starts[id]..self.starts[id + 1] } else { 0..0 };
        let share = |&(group, amount)| Share { group: group as u64, amount, stage: self.netted.group(group).0 };
        self.shares[span].iter().map(share)
    }
}

/// Matches by their lists of ids, then a group for each residual lot.
///
/// Matches with the same list were made one after the other, and stay in that order.
fn arrange(matches: Groups, residual: Vec<Lot>, open: StageId) -> Groups {
    let firsts = matches.iter().zip(0..).map(|((_, lots), position)| Entry { key: lots[0].id.into(), position });
    let Buckets(mut order) = Buckets::of(firsts);
    let ids = |entry: &Entry| matches.get(entry.at()).1.iter().map(|lot| lot.id);
    order.chunk_by_mut(|a, b| a.key == b.key).for_each(|ties| ties.sort_by(|a, b| ids(a).cmp(ids(b))));

    let mut groups = Groups::with_capacity(matches.len() + residual.len(), matches.shares.len() + residual.len());
    groups.flow_cost = matches.flow_cost;
    // These look-ups do not wait for each other, so their cache misses overlap.
    for entries in order.chunks(TOGETHER) {
        let found = entries.iter().map(|entry| matches.get(entry.at())).collect_vec();
        black_box(found.iter().fold(0, |all, (_, lots)| all ^ lots[0].id));
        found.into_iter().for_each(|(stage, lots)| groups.push(stage, lots.iter().copied()));
    }
    residual.into_iter().for_each(|lot| groups.push(open, [lot]));
    groups
}

/// Checks that the shares of each row are parts of it, and make it up.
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
