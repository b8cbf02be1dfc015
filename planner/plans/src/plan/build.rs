//! Turns each operator into steps, checking its columns and types on the way.
//!
//! Filters and merges are here. Each other operator has its own module, which adds methods to [`Builder`].

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_functions::expr::Formula;
use backsight_proto::json::Spelled;
use backsight_proto::{Operator, OperatorType};
use backsight_runtime::{Result, refuse};
use backsight_store::{Column, Logseq, Snapshot};
use datafusion::prelude::{ident, lit};
use itertools::Itertools;

use super::segment_scan::RECORD;
use super::valid::ValidOperator;
use super::{Action, OrderKey, Predicate, Scan, Step, StepId, Steps, TableSource, TieBreak, ValidPlan, push};

/// An operator's output: its last step, and what is known about its rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OperatorOutput {
    pub(super) step: StepId,
    /// Whether the rows are still whole records or table rows. False after a Projection or an Aggregation.
    pub(super) is_records: bool,
    pub(super) may_have_edges: bool,
    /// For the rows of a table, the step that scans it.
    pub(super) table: Option<StepId>,
}

impl OperatorOutput {
    pub(super) fn of_records(step: StepId, may_have_edges: bool) -> Self {
        Self { step, is_records: true, may_have_edges, table: None }
    }
}

/// Which page of a result is wanted.
#[derive(Clone, Debug, Default)]
pub(crate) struct PageRequest {
    pub size: Option<u64>,
    /// How many rows the earlier pages had.
    pub rows_before: u64,
    /// The sort key of the previous page's last row, if known. A scan can seek straight past it.
    pub after: Option<Vec<u8>>,
}

/// Collects the steps of one plan.
pub(crate) struct Builder<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) steps: Vec<Step>,
    pub warnings: Vec<String>,
    /// The name of the operator whose steps are being built.
    pub(super) name: &'static str,
    op_ids: Vec<u64>,
    /// Whether to build only steps that can spill.
    pub(super) is_out_of_core: bool,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot, is_out_of_core: bool) -> Self {
        Self {
            snapshot,
            steps: Vec::new(),
            warnings: Vec::new(),
            name: "SegmentScan",
            op_ids: Vec::new(),
            is_out_of_core,
        }
    }

    pub(crate) fn plan(&mut self, plan: &ValidPlan) -> Result<OperatorOutput> {
        let mut streams: Vec<OperatorOutput> = Vec::new();
        for operator in plan.operators() {
            (self.name, self.op_ids) = (operator.kind.spelling(), vec![operator.id]);
            let inputs = operator.inputs.iter().map(|input| streams[*input]).collect();
            backsight_runtime::check_interrupt()?;
            let built = self.operator(plan, operator, inputs);
            streams.push(built.map_err(|error| error.at(format_args!("operator {}", operator.id)))?);
        }
        Ok(streams[streams.len() - 1])
    }

    /// Adds the last steps, which select the result's columns and one page of rows. They fetch one row more than the
    /// page holds, to show whether there is a next page.
    ///
    /// Also returns the name of the scan's sort key column, if the next page can resume by seeking on that column.
    pub(crate) fn finish(&mut self, mut result: OperatorOutput, page: &PageRequest) -> Result<(Steps, Option<String>)> {
        (self.name, self.op_ids) = ("Projection", Vec::new());
        if result.is_records && result.table.is_none() {
            result = self.projection(result, &Column::STREAM.map(|column| column.name().to_owned()))?;
        }
        let mut source = result.step;
        while let Action::Filter(_) | Action::Project(_) = self.steps[source].action {
            source = self.steps[source].inputs[0];
        }
        let mut offset = page.rows_before;
        let mut position = None;
        if let Step {
            action: Action::Scan(Scan { after, .. }) | Action::Table(TableSource { after, .. }), order, ..
        } = &mut self.steps[source]
        {
            position = page.size.map(|_| order[0].column.clone());
            after.clone_from(&page.after);
            offset = if page.after.is_some() { 0 } else { offset };
        }
        if page.size.is_some() || offset > 0 {
            self.name = "LimitOffset";
            self.limit(result.step, offset, page.size.map(|size| size.saturating_add(1)));
        }
        Ok((Steps(std::mem::take(&mut self.steps)), position))
    }

    fn operator(
        &mut self,
        plan: &ValidPlan,
        operator: &ValidOperator,
        inputs: Vec<OperatorOutput>,
    ) -> Result<OperatorOutput> {
        use OperatorType::*;
        let fields = &operator.fields;
        let newest = self.snapshot.logseq();
        let at = fields.snapshot.map_or(newest, Logseq);
        if at > newest {
            refuse!("its snapshot, {at}, is past the plan's, {newest}");
        }
        let takes_any_rows =
            matches!(operator.kind, Projection | Aggregation | LimitOffset | ShardDispatch) && inputs.len() == 1;
        if !takes_any_rows && inputs.iter().any(|input| !input.is_records) {
            refuse!("{} needs records, so it cannot come after a Projection or an Aggregation", self.name);
        }
        if matches!(operator.kind, SegmentScan | TgkTraversal) && inputs.iter().any(|input| input.table.is_some()) {
            refuse!("{} takes records as its input, not the rows of a table", self.name);
        }
        if matches!(operator.kind, Merge | ShardDispatch)
            && !inputs.iter().all(|input| self.are_alike(*input, inputs[0]))
        {
            refuse!("the inputs of a merge are all records, or all rows of one table");
        }
        let inputs: Vec<_> = inputs.into_iter().map(|input| self.drop_newer(input, at)).try_collect()?;
        let stream = match operator.kind {
            SegmentScan if fields.table.is_some() => {
                let rows = self.table_scan(fields.table(), inputs.first().copied(), at)?;
                self.constrain_table(rows, fields, at)?
            }
            SimdFilter | TombstoneShadow | IndexFilter if inputs[0].table.is_some() => {
                self.constrain_table(inputs[0], fields, at)?
            }
            SegmentScan => self.segment_scan(fields, at)?,
            SimdFilter => self.constrain(inputs[0], fields, None, at)?,
            TombstoneShadow | IndexFilter => self.constrain(inputs[0], fields, Some(at), at)?,
            ShardDispatch if inputs.len() == 1 => inputs[0],
            Merge | ShardDispatch => self.merge(&inputs, TieBreak::LeastNode),
            TgkTraversal => self.traversal(plan, operator, &inputs, at)?,
            Projection | Unspecified => return self.projection(inputs[0], &fields.projections),
            Aggregation => self.aggregation(inputs[0], fields)?,
            LimitOffset => self.limit_offset(inputs[0], fields)?,
        };
        if operator.kind == ShardDispatch {
            self.steps[stream.step].dispatched_by.push(operator.id);
        }
        if fields.projections.is_empty() {
            return Ok(stream);
        }
        self.name = "Projection";
        self.projection(stream, &fields.projections)
    }

    pub(super) fn add(
        &mut self,
        action: Action,
        inputs: Vec<StepId>,
        columns: SchemaRef,
        order: Vec<OrderKey>,
    ) -> StepId {
        let step = Step::new(action, inputs, (self.name, self.op_ids.clone()), columns, order);
        push(&mut self.steps, step)
    }

    pub(super) fn then(&mut self, input: StepId, action: Action) -> StepId {
        let step = Step::after(input, &self.steps, action, self.name, self.op_ids.clone());
        push(&mut self.steps, step)
    }

    pub(super) fn filter(&mut self, input: OperatorOutput, predicate: Predicate) -> OperatorOutput {
        if predicate.passes_everything() {
            input
        } else {
            OperatorOutput { step: self.then(input.step, Action::Filter(predicate)), ..input }
        }
    }

    /// Filters out the rows written after commit `at`. A projection may have dropped the `logseq` column, but every row
    /// keeps the hidden position column (its sort key), whose first bytes are the logseq.
    fn drop_newer(&mut self, input: OperatorOutput, at: Logseq) -> Result<OperatorOutput> {
        let columns = &self.steps[input.step].columns;
        let position = Column::Position.name();
        if at == self.snapshot.logseq() || columns.column_with_name(position).is_none() {
            return Ok(input);
        }
        if input.is_records {
            return Ok(self.filter(input, Predicate::up_to(at, columns)));
        }
        let is_older = ident(position).lt(lit(at.next().0.to_be_bytes().as_slice()));
        let condition = Some(Formula::new(is_older, &format!("logseq <= {at}"), columns)?);
        Ok(self.filter(input, Predicate { condition, ..Predicate::default() }))
    }

    pub(super) fn constrain(
        &mut self,
        input: OperatorOutput,
        fields: &Operator,
        visible_at: Option<Logseq>,
        at: Logseq,
    ) -> Result<OperatorOutput> {
        let predicate = match &fields.constraints {
            Some(constraints) => Predicate::parse(constraints, &RECORD, (self.snapshot, at), &mut self.warnings)?,
            None => Predicate::default(),
        };
        Ok(self.filter(input, Predicate { visible_at, ..predicate }))
    }

    pub(super) fn merge(&mut self, inputs: &[OperatorOutput], tie: TieBreak) -> OperatorOutput {
        let table = inputs[0].table;
        let (tie, columns) =
            table.map_or((tie, Arc::clone(&RECORD)), |scan| (TieBreak::None, Arc::clone(&self.steps[scan].columns)));
        let mut canonical = |input: &OperatorOutput| match self.steps[input.step].order == OrderKey::canonical() {
            true => input.step,
            false => self.sort(input.step, OrderKey::canonical()),
        };
        let step = match inputs.iter().map(&mut canonical).unique().collect_vec() {
            steps if steps.len() == 1 => steps[0],
            steps => self.add(Action::Merge(tie), steps, columns, OrderKey::canonical()),
        };
        OperatorOutput {
            step,
            is_records: true,
            may_have_edges: inputs.iter().any(|input| input.may_have_edges),
            table,
        }
    }
}
