//! Turns each operator into steps, checking its columns and types on the way.

use std::ops::Bound;
use std::sync::{Arc, LazyLock};

use arrow::datatypes::{Schema, SchemaRef};
use backsight_proto::json::Spelled;
use backsight_proto::{Operator, OperatorType, Scalar, Source, scalar};
use backsight_store::{Cell, Column, Family, Logseq, Snapshot};
use datafusion::prelude::{ident, lit};
use itertools::Itertools;

use super::valid::ValidOperator;
use super::{Action, OrderKey, Parts, Predicate, Rows, Scan, Step, StepId, Steps, Tie, ValidPlan, push};
use crate::Result;
use crate::error::refuse;
use crate::expr::{Formula, is_hidden};
use crate::functions::canonical_value;

/// Columns of one operator's output, and keys of one order.
pub(super) const MAX_COLUMNS: usize = 1024;

/// More rows than any store holds, and few enough to add up.
const MAX_ROWS: u64 = (usize::MAX >> 3) as u64;

/// The columns that any stream of records can emit.
pub(super) static RECORD: LazyLock<SchemaRef> = LazyLock::new(|| record_columns(&[]));

fn record_columns(more: &[Column]) -> SchemaRef {
    Column::schema(&[&Column::STREAM[..], &[Column::Key, Column::Until, Column::Position], more].concat())
}

/// What an operator emits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stream {
    pub(super) step: StepId,
    /// False after a Projection or an Aggregation.
    pub(super) is_records: bool,
    pub(super) may_have_edges: bool,
    /// For the rows of a table, the step that scans it.
    pub(super) table: Option<StepId>,
}

impl Stream {
    pub(super) fn of_records(step: StepId, may_have_edges: bool) -> Self {
        Self { step, is_records: true, may_have_edges, table: None }
    }
}

/// Which part of a result is wanted.
#[derive(Clone, Debug, Default)]
pub(crate) struct Page {
    pub size: Option<u64>,
    /// The rows of the pages before, and the position of the last if it is known.
    pub rows_before: u64,
    pub after: Option<Vec<u8>>,
}

pub(crate) struct Builder<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) steps: Vec<Step>,
    pub warnings: Vec<String>,
    /// The operator whose steps are being built.
    name: &'static str,
    op_ids: Vec<u64>,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, steps: Vec::new(), warnings: Vec::new(), name: "SegmentScan", op_ids: Vec::new() }
    }

    pub(crate) fn plan(&mut self, plan: &ValidPlan) -> Result<Stream> {
        let mut streams: Vec<Stream> = Vec::new();
        for operator in plan.operators() {
            (self.name, self.op_ids) = (operator.kind.spelling(), vec![operator.id]);
            let inputs = operator.inputs.iter().map(|input| streams[*input]).collect();
            let built = self.operator(plan, operator, inputs);
            streams.push(built.map_err(|error| error.at(format_args!("operator {}", operator.id)))?);
        }
        Ok(streams[streams.len() - 1])
    }

    /// The records that differ between snapshot `since` and the builder's.
    pub(crate) fn diff(&mut self, since: Logseq) -> Result<Stream> {
        use Column::*;
        let columns = record_columns(&[Change, PreviousAttrs]);
        let families = vec![Family::Artifacts, Family::Edges];
        let step = self.scan(families, Rows::ChangesSince(since), Predicate::default(), Vec::new(), columns);
        let shown = [
            Change,
            Logseq,
            Kind,
            ArtifactId,
            TypeTag,
            FromNode,
            EdgeType,
            ToNode,
            Role,
            TypeName,
            Attrs,
            PreviousAttrs,
        ];
        self.name = "Projection";
        self.projection(Stream::of_records(step, true), &shown.map(|column| column.name().to_owned()))
    }

    /// Ends the steps with the result's columns and a page of its rows, plus one to show whether more follow.
    ///
    /// Returns the column that gives a row's position, if a later page can seek to it.
    pub(crate) fn finish(&mut self, mut result: Stream, page: &Page) -> Result<(Steps, Option<String>)> {
        (self.name, self.op_ids) = ("Projection", Vec::new());
        if result.is_records && result.table.is_none() {
            result = self.projection(result, &Column::STREAM.map(|column| column.name().to_owned()))?;
        }
        let mut source = result.step;
        while let Action::Filter(_) | Action::Project(_) = self.steps[source].action {
            source = self.steps[source].inputs[0];
        }
        let (mut offset, mut position) = (page.rows_before, None);
        if let Step { action: Action::Scan(Scan { after, .. }) | Action::Parts(Parts { after, .. }), order, .. } =
            &mut self.steps[source]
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

    fn operator(&mut self, plan: &ValidPlan, operator: &ValidOperator, inputs: Vec<Stream>) -> Result<Stream> {
        use OperatorType::*;
        let (fields, newest) = (&operator.fields, self.snapshot.logseq());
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
            Merge | ShardDispatch => self.merge(&inputs, Tie::LeastNode),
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

    fn then(&mut self, input: StepId, action: Action) -> StepId {
        let step = Step::after(input, &self.steps, action, self.name, self.op_ids.clone());
        push(&mut self.steps, step)
    }

    pub(super) fn filter(&mut self, input: Stream, predicate: Predicate) -> Stream {
        if predicate.passes_everything() {
            input
        } else {
            Stream { step: self.then(input.step, Action::Filter(predicate)), ..input }
        }
    }

    pub(super) fn sort(&mut self, input: StepId, order: Vec<OrderKey>) -> StepId {
        let sort = self.then(input, Action::Sort(None));
        self.steps[sort].order = order;
        sort
    }

    fn limit(&mut self, input: StepId, offset: u64, limit: Option<u64>) -> StepId {
        let rows = |count: u64| count.min(MAX_ROWS) as usize;
        self.then(input, Action::Limit { offset: rows(offset), limit: limit.map(rows) })
    }

    /// Computes columns beside, or in place of, those of `input` that `keeps` passes.
    pub(super) fn project(&mut self, input: StepId, formulas: Vec<Formula>, keeps: impl Fn(&str) -> bool) -> StepId {
        let is_kept = |name: &str| keeps(name) && formulas.iter().all(|formula| formula.name() != name);
        let kept = self.steps[input].columns.fields().iter().filter(|field| is_kept(field.name())).cloned();
        let columns =
            Schema::new(formulas.iter().map(|formula| formula.field.clone().into()).chain(kept).collect_vec());
        let project = self.then(input, Action::Project(formulas));
        self.steps[project].columns = Arc::new(columns);
        project
    }

    pub(super) fn scan(
        &mut self,
        families: Vec<Family>,
        rows: Rows,
        predicate: Predicate,
        inputs: Vec<StepId>,
        columns: SchemaRef,
    ) -> StepId {
        let order = match rows {
            Rows::Range { descending, .. } => vec![OrderKey { column: Column::IndexKey.name().to_owned(), descending }],
            _ => OrderKey::canonical(),
        };
        self.add(
            Action::Scan(Scan { families, rows, predicate, after: None, expected_rows: None }),
            inputs,
            columns,
            order,
        )
    }

    /// Rows that came from records still carry their position, which starts with their logseq.
    fn drop_newer(&mut self, input: Stream, at: Logseq) -> Result<Stream> {
        let (columns, position) = (&self.steps[input.step].columns, Column::Position.name());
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

    fn constrain(
        &mut self,
        input: Stream,
        fields: &Operator,
        visible_at: Option<Logseq>,
        at: Logseq,
    ) -> Result<Stream> {
        let predicate = match &fields.constraints {
            Some(constraints) => Predicate::parse(constraints, &RECORD, (self.snapshot, at), &mut self.warnings)?,
            None => Predicate::default(),
        };
        Ok(self.filter(input, Predicate { visible_at, ..predicate }))
    }

    fn segment_scan(&mut self, fields: &Operator, at: Logseq) -> Result<Stream> {
        let families = match fields.source() {
            Source::Artifacts => vec![Family::Artifacts],
            Source::Edges => vec![Family::Edges],
            Source::All | Source::Unspecified => vec![Family::Artifacts, Family::Edges],
        };
        let may_have_edges = fields.index.is_none() && families.contains(&Family::Edges);
        let step = match &fields.index {
            None => self.scan(families, Rows::All, Predicate::up_to(at, &RECORD), Vec::new(), Arc::clone(&RECORD)),
            Some(name) => {
                let index = self.snapshot.index(name, at)?;
                let prefix = fields.prefix.iter().map(cell).collect_vec();
                let keys = index.range(&prefix, bound(fields.lower.as_ref()), bound(fields.upper.as_ref()))?;
                let (families, descending) = (vec![Family::Index(index.id)], fields.descending());
                let rows = Rows::Range { index, keys, descending };
                self.scan(families, rows, Predicate::visible_at(at), Vec::new(), record_columns(&[Column::IndexKey]))
            }
        };
        self.constrain(Stream::of_records(step, may_have_edges), fields, None, at)
    }

    pub(super) fn merge(&mut self, inputs: &[Stream], tie: Tie) -> Stream {
        let table = inputs[0].table;
        let (tie, columns) =
            table.map_or((tie, Arc::clone(&RECORD)), |scan| (Tie::None, Arc::clone(&self.steps[scan].columns)));
        let mut canonical = |input: &Stream| match self.steps[input.step].order == OrderKey::canonical() {
            true => input.step,
            false => self.sort(input.step, OrderKey::canonical()),
        };
        let step = match inputs.iter().map(&mut canonical).unique().collect_vec() {
            steps if steps.len() == 1 => steps[0],
            steps => self.add(Action::Merge(tie), steps, columns, OrderKey::canonical()),
        };
        Stream { step, is_records: true, may_have_edges: inputs.iter().any(|input| input.may_have_edges), table }
    }

    fn projection(&mut self, input: Stream, texts: &[String]) -> Result<Stream> {
        check_count("projections", texts.len())?;
        let columns = &self.steps[input.step].columns;
        let formulas: Vec<_> = texts.iter().map(|text| Formula::parse(text, columns)).try_collect()?;
        check_names(&formulas)?;
        Ok(Stream { step: self.project(input.step, formulas, is_hidden), is_records: false, ..input })
    }

    fn limit_offset(&mut self, input: Stream, fields: &Operator) -> Result<Stream> {
        let mut step = input.step;
        if !fields.order_by.is_empty() {
            check_count("order_by", fields.order_by.len() + self.steps[step].order.len())?;
            let (mut formulas, mut order) = (Vec::new(), Vec::new());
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
        Ok(Stream { step: self.limit(step, fields.offset(), fields.limit), ..input })
    }

    /// An expression whose equal values are identical, so that it can be sorted or grouped by.
    pub(super) fn comparable(&self, text: &str, input: StepId) -> Result<Formula> {
        let formula = Formula::parse(text, &self.steps[input].columns)?;
        let is_float = formula.field.data_type().is_floating();
        Ok(if is_float { Formula { expr: canonical_value(formula.expr), ..formula } } else { formula })
    }
}

pub(super) fn check_count(field: &str, count: usize) -> Result<()> {
    if count > MAX_COLUMNS {
        refuse!("`{field}` would give {count} columns, and the most is {MAX_COLUMNS}");
    }
    Ok(())
}

pub(super) fn check_names(formulas: &[Formula]) -> Result<()> {
    if let Some(name) = formulas.iter().map(Formula::name).find(|name| name.is_empty() || is_hidden(name)) {
        refuse!("a column may not be named `{name}`: names are not empty, and do not start with $");
    }
    match formulas.iter().map(Formula::name).duplicates().next() {
        Some(name) => refuse!("two columns are named `{name}`; give one another name"),
        None => Ok(()),
    }
}

fn cell(scalar: &Scalar) -> Cell<'_> {
    match &scalar.value {
        None => Cell::Null,
        Some(scalar::Value::Boolean(value)) => Cell::Bool(*value),
        Some(scalar::Value::Number(digits)) => Cell::Number(digits),
        Some(scalar::Value::Text(text)) => Cell::Text(text.into()),
    }
}

fn bound(bound: Option<&backsight_proto::Bound>) -> Bound<Cell<'_>> {
    let Some(bound) = bound else { return Bound::Unbounded };
    let value = bound.value.as_ref().map_or(Cell::Null, cell);
    if bound.inclusive.unwrap_or(true) { Bound::Included(value) } else { Bound::Excluded(value) }
}
