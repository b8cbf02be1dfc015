//! Builds the steps that read records: those of a SegmentScan of artifacts, edges or an index, and those of a diff.

use std::ops::Bound;
use std::sync::{Arc, LazyLock};

use arrow::datatypes::SchemaRef;
use backsight_proto::{Operator, Scalar, Source, scalar};
use backsight_runtime::Result;
use backsight_store::{Cell, Column, Family, Logseq};
use itertools::Itertools;

use super::build::OperatorOutput;
use super::{Action, Builder, OrderKey, Predicate, RowSelection, Scan, StepId};

/// The columns that any stream of records can emit.
pub(super) static RECORD: LazyLock<SchemaRef> = LazyLock::new(|| record_columns(&[]));

fn record_columns(more: &[Column]) -> SchemaRef {
    Column::schema(&[&Column::STREAM[..], &[Column::Key, Column::Until, Column::Position], more].concat())
}

impl Builder<'_> {
    pub(super) fn segment_scan(&mut self, fields: &Operator, at: Logseq) -> Result<OperatorOutput> {
        let families = match fields.source() {
            Source::Artifacts => vec![Family::Artifacts],
            Source::Edges => vec![Family::Edges],
            Source::All | Source::Unspecified => vec![Family::Artifacts, Family::Edges],
        };
        let may_have_edges = fields.index.is_none() && families.contains(&Family::Edges);
        let step = match &fields.index {
            None => {
                self.scan(families, RowSelection::All, Predicate::up_to(at, &RECORD), Vec::new(), Arc::clone(&RECORD))
            }
            Some(name) => {
                let index = self.snapshot.index(name, at)?;
                let prefix = fields.prefix.iter().map(cell).collect_vec();
                let keys = index.range(&prefix, bound(fields.lower.as_ref()), bound(fields.upper.as_ref()))?;
                let families = vec![Family::Index(index.id)];
                let descending = fields.descending();
                let rows = RowSelection::Range { index, keys, descending };
                self.scan(families, rows, Predicate::visible_at(at), Vec::new(), record_columns(&[Column::IndexKey]))
            }
        };
        self.constrain(OperatorOutput::of_records(step, may_have_edges), fields, None, at)
    }

    /// The records that differ between snapshot `since` and the snapshot being queried.
    pub(crate) fn diff(&mut self, since: Logseq) -> Result<OperatorOutput> {
        use Column::*;
        let columns = record_columns(&[Change, PreviousAttrs]);
        let families = vec![Family::Artifacts, Family::Edges];
        let step = self.scan(families, RowSelection::ChangesSince(since), Predicate::default(), Vec::new(), columns);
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
        self.projection(OperatorOutput::of_records(step, true), &shown.map(|column| column.name().to_owned()))
    }

    pub(super) fn scan(
        &mut self,
        families: Vec<Family>,
        rows: RowSelection,
        predicate: Predicate,
        inputs: Vec<StepId>,
        columns: SchemaRef,
    ) -> StepId {
        let order = match rows {
            RowSelection::Range { descending, .. } => {
                vec![OrderKey { column: Column::IndexKey.name().to_owned(), descending }]
            }
            _ => OrderKey::canonical(),
        };
        self.add(
            Action::Scan(Scan { families, rows, predicate, after: None, expected_rows: None }),
            inputs,
            columns,
            order,
        )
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
