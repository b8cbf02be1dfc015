//! The steps of a SegmentScan of a table, and of the operators after it.

use std::sync::Arc;

use arrow::datatypes::Schema;
use backsight_proto::{Constraints, ExpandRequest, Operator};
use backsight_runtime::{Result, refuse};
use backsight_scan::PART_LOGSEQ;
use backsight_scan::catalog::find_table;
use backsight_store::{Column, Logseq};
use itertools::Itertools;

use super::build::OperatorOutput;
use super::{Action, Builder, OrderKey, Predicate, TableSource, Walk, Walkable};

impl Builder<'_> {
    pub(super) fn table_scan(
        &mut self,
        name: &str,
        input: Option<OperatorOutput>,
        at: Logseq,
    ) -> Result<OperatorOutput> {
        let table = Arc::new(find_table(&self.snapshot.at(at)?, name)?);
        let logseq = table.schema.column_with_name(Column::Logseq.name()).is_none().then(|| Column::Logseq.field());
        let more = logseq.into_iter().chain([Column::Logseq.field().with_name(PART_LOGSEQ), Column::Position.field()]);
        let own = table.schema.fields().iter().map(|field| field.as_ref().clone());
        let columns = Arc::new(Schema::new(own.chain(more).collect_vec()));
        // The input's artifacts name the parts to read. To pass their ids to the scan, reuse the traversal's `Walk`
        // step with zero hops: it collects the ids, and delivers each id to the node that owns its shard.
        let walk = input.map(|input| {
            let walkable = Walkable { families: Vec::new(), stored: Predicate::default(), rest: Predicate::default() };
            let walk = Walk { start: Vec::new(), rounds: 0, walkable, request: ExpandRequest::default() };
            self.add(Action::Walk(walk), vec![input.step], Column::schema(&[]), Vec::new())
        });
        let parts = TableSource { table, conditions: Vec::new(), logseqs: Logseq(0)..=Logseq::NEVER, after: None };
        let step = self.add(Action::Table(parts), Vec::from_iter(walk), columns, OrderKey::canonical());
        Ok(OperatorOutput { step, is_records: true, may_have_edges: false, table: Some(step) })
    }

    /// Filters a table's rows. They are always visible and have no ids or types, so only `where` and logseq bounds
    /// apply.
    pub(super) fn constrain_table(
        &mut self,
        input: OperatorOutput,
        fields: &Operator,
        at: Logseq,
    ) -> Result<OperatorOutput> {
        let Some(constraints) = &fields.constraints else { return Ok(input) };
        let Constraints { logseq_min, logseq_max, r#where, .. } = constraints.clone();
        if *constraints != (Constraints { logseq_min, logseq_max, r#where, ..Constraints::default() }) {
            refuse!("the constraints on a table's rows are `where`, `logseq_min` and `logseq_max`");
        }
        let predicate =
            Predicate::parse(constraints, &self.steps[input.step].columns, (self.snapshot, at), &mut self.warnings)?;
        Ok(self.filter(input, predicate))
    }

    /// Whether two streams hold the same kind of row: records, or the rows of one table with one schema.
    pub(super) fn are_alike(&self, a: OperatorOutput, b: OperatorOutput) -> bool {
        let table = |stream: OperatorOutput| match &self.steps[stream.table?].action {
            Action::Table(parts) => Some((&parts.table.name, &parts.table.schema)),
            _ => None,
        };
        table(a) == table(b)
    }
}
