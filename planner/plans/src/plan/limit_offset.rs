//! The steps of a LimitOffset: compute the keys, sort, and slice.

use backsight_proto::Operator;
use backsight_runtime::{Result, refuse};

use super::build::OperatorOutput;
use super::projection::check_count;
use super::{Action, Builder, OrderKey, StepId};

/// Limits and offsets are clamped to this value, so that adding a limit to an offset cannot overflow. No store holds
/// this many rows.
const MAX_ROWS: u64 = (usize::MAX >> 3) as u64;

impl Builder<'_> {
    pub(super) fn limit_offset(&mut self, input: OperatorOutput, fields: &Operator) -> Result<OperatorOutput> {
        let mut step = input.step;
        if !fields.order_by.is_empty() {
            check_count("order_by", fields.order_by.len() + self.steps[step].order.len())?;
            let mut formulas = Vec::new();
            let mut order = Vec::new();
            for (at, key) in fields.order_by.iter().enumerate() {
                let Some(text) = &key.column else { refuse!("order_by[{at}] needs a `column`") };
                let column = format!("$sort{step}.{at}");
                formulas.push(self.comparable(text, step)?.named(&column));
                order.push(OrderKey { column, descending: key.descending() });
            }
            order.extend(self.steps[step].order.iter().cloned());
            let keyed = self.project(step, formulas, |_| true);
            step = self.sort(keyed, order);
        }
        Ok(OperatorOutput { step: self.limit(step, fields.offset(), fields.limit), ..input })
    }

    pub(super) fn sort(&mut self, input: StepId, order: Vec<OrderKey>) -> StepId {
        let sort = self.then(input, Action::Sort(None));
        self.steps[sort].order = order;
        sort
    }

    pub(super) fn limit(&mut self, input: StepId, offset: u64, limit: Option<u64>) -> StepId {
        let rows = |count: u64| count.min(MAX_ROWS) as usize;
        self.then(input, Action::Limit { offset: rows(offset), limit: limit.map(rows) })
    }
}
