//! Rewrites that count records without building a row for each. None touches a step that has a second consumer.

use std::sync::Arc;

use arrow::datatypes::Schema;
use backsight_functions::expr::Formula;
use backsight_runtime::Result;
use backsight_store::Column;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions::lit;
use itertools::Itertools;

use super::{Action, Aggregation, RowSelection, Scan, StepId, Steps};

impl Steps {
    pub(super) fn shorten_counts(&mut self) -> Result<()> {
        let consumers = self.consumers();
        for id in 0..self.0.len() {
            let sole_input = |step: &StepId| {
                self[*step].inputs.iter().copied().exactly_one().ok().filter(|input| consumers[*input].len() == 1)
            };
            let chain = std::iter::successors(Some(id), sole_input).take(5).collect_vec();
            self.count_arrivals(&chain)?;
            self.count_by_type(&chain)?;
        }
        Ok(())
    }

    /// Rewrites a count grouped by type so that the scan does the counting, from its bit masks of matching rows. The
    /// scan then emits one row per type, with the count in `Column::Weight`. `chain` is a step, its input, that step's
    /// input, and so on. Nothing changes unless it starts with a partial aggregate of a projection of a scan.
    fn count_by_type(&mut self, chain: &[StepId]) -> Result<()> {
        let &[partial, project, scan, ..] = chain else { return Ok(()) };
        let (
            Action::Partial(aggregation),
            Action::Project(formulas),
            Action::Scan(Scan { rows: RowSelection::All, .. }),
        ) = (&self[partial].action, &self[project].action, &self[scan].action)
        else {
            return Ok(());
        };
        let is_of_type =
            |name: String| Column::STREAM.iter().any(|column| column.is_of_type() && column.name() == name);
        // The projection computes the group keys and then the aggregates' arguments. If it computes only the keys, no
        // aggregate has an argument, so each is a count of rows.
        let counts_rows = formulas.len() == aggregation.groups;
        if !counts_rows || !formulas.iter().flat_map(Formula::columns).all(is_of_type) {
            return Ok(());
        }

        let weighed = self[scan].columns.fields().iter().cloned().chain([Column::Weight.field().into()]);
        let weighed = Arc::new(Schema::new(weighed.collect_vec()));
        let states = Arc::clone(&self[partial].columns);
        let weight = Formula::column(Column::Weight.name(), &weighed)?;
        let counts = states.fields()[aggregation.groups..].iter().map(|state| weight.clone().named(state.name()));
        let formulas = formulas.iter().cloned().chain(counts).collect();
        let aggregation = Aggregation { takes_states: true, ..Aggregation::clone(aggregation) };
        self.0[scan].columns = weighed;
        (self.0[project].action, self.0[project].columns) = (Action::Project(formulas), states);
        self.0[partial].action = Action::Partial(Arc::new(aggregation));
        Ok(())
    }

    /// Rewrites a count of the distinct `node_id`s of a traversal's edges so that no scan reads the edges. The
    /// breadth-first search already knows which graph nodes it reached. `chain` is a step, its input, that step's
    /// input, and so on.
    fn count_arrivals(&mut self, chain: &[StepId]) -> Result<()> {
        let &[combine, partial, project, scan, walk, ..] = chain else { return Ok(()) };
        let (Action::Final(aggregation), Action::Project(arguments), Action::Scan(edges), Action::Walk(found)) =
            (&self[combine].action, &self[project].action, &self[scan].action, &self[walk].action)
        else {
            return Ok(());
        };
        let Scan { rows: RowSelection::EdgesWithin(depth), .. } = *edges else { return Ok(()) };
        let is_unfiltered = self[scan].op_ids == self[walk].op_ids
            && self[walk].inputs.is_empty()
            && found.walkable.families.len() == 1;
        let counts_nodes = aggregation.groups == 0
            && aggregation.functions.iter().all(|function| function.is_distinct())
            && arguments.iter().all(|argument| argument.as_column() == Some(Column::NodeId.name()));
        if !is_unfiltered || !counts_nodes {
            return Ok(());
        }

        let input = Column::schema(&[]);
        let count = |name: &str| {
            AggregateExprBuilder::new(count_udaf(), vec![lit(1_i64)]).schema(Arc::clone(&input)).alias(name).build()
        };
        let functions: Vec<_> =
            aggregation.functions.iter().map(|function| count(function.name()).map(Arc::new)).try_collect()?;
        let states: Vec<_> = functions.iter().map(|function| function.state_fields()).flatten_ok().try_collect()?;
        let aggregation =
            Arc::new(Aggregation { input: Arc::clone(&input), groups: 0, functions, takes_states: false });
        if let Action::Walk(found) = &mut self.0[walk].action {
            found.rounds = depth;
        }
        (self.0[scan].action, self.0[scan].columns, self.0[scan].order) =
            (Action::Arrivals, Arc::clone(&input), Vec::new());
        (self.0[project].action, self.0[project].columns) = (Action::Project(Vec::new()), input);
        self.0[partial].columns = Arc::new(Schema::new(states));
        self.0[partial].action = Action::Partial(Arc::clone(&aggregation));
        self.0[combine].action = Action::Final(aggregation);
        Ok(())
    }
}
