//! Column pruning: works back from the result to find which columns each step must emit, and whether it must emit its
//! rows in order.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use backsight_functions::expr::is_hidden;
use backsight_store::Column;
use itertools::Itertools;

use super::{Action, Step, Steps, TieBreak};

impl Steps {
    /// Drops from each step the columns and the sorting that no later step needs. The final result keeps the columns
    /// that the user sees, and its order. If `eagerly` is false, nothing is dropped.
    pub(crate) fn prune(mut self, eagerly: bool) -> Self {
        let result = self.result();
        let mut needs = vec![BTreeSet::new(); self.0.len()];
        needs[result] = names(&self[result].columns).filter(|name| !is_hidden(name)).collect();
        self.0[result].ordered = true;
        for id in (0..=result).rev() {
            let step = &mut self.0[id];
            let mut needed = std::mem::take(&mut needs[id]);
            if !eagerly || matches!(step.action, Action::NullRepeats | Action::Partial(_) | Action::Final(_)) {
                needed.extend(names(&step.columns));
            }
            step.ordered = (step.ordered || !eagerly) && !step.order.is_empty();
            if step.ordered {
                needed.extend(step.order.iter().map(|key| key.column.clone()));
            }
            let kept = step.columns.fields().iter().filter(|field| needed.contains(field.name()));
            step.columns = Arc::new(Schema::new(kept.cloned().collect_vec()));

            let (wanted, in_order) = wants(step, needed);
            for input in step.inputs.clone() {
                match &wanted {
                    Some(wanted) => needs[input].extend(wanted.iter().cloned()),
                    None => needs[input].extend(names(&self[input].columns)),
                }
                self.0[input].ordered |= in_order;
            }
        }
        self
    }
}

fn names(columns: &Schema) -> impl Iterator<Item = String> {
    columns.fields().iter().map(|field| field.name().clone())
}

/// What a step requires of its inputs in order to emit `needed`: the columns (`None` for all), and whether the rows
/// must be in order.
fn wants(step: &Step, mut needed: BTreeSet<String>) -> (Option<BTreeSet<String>>, bool) {
    let named = |columns: &[Column]| columns.iter().map(|column| column.name().to_owned()).collect_vec();
    let in_order = match &step.action {
        Action::Partial(_) | Action::Final(_) => return (None, false),
        Action::Scan(_) | Action::Table(_) | Action::Arrivals => return (Some(BTreeSet::new()), false),
        Action::Walk(_) => {
            needed.extend(named(&[Column::ArtifactId, Column::FromNode, Column::ToNode]));
            false
        }
        Action::Filter(predicate) => {
            needed.extend(predicate.columns());
            step.ordered
        }
        Action::Project(formulas) => {
            let used = formulas.iter().filter(|formula| needed.remove(formula.name())).collect_vec();
            needed.extend(used.iter().flat_map(|formula| formula.columns()));
            step.ordered
        }
        Action::Sort(_) => {
            needed.extend(step.order.iter().map(|key| key.column.clone()));
            false
        }
        Action::Merge(TieBreak::None) => true,
        Action::Merge(tie) => {
            // Duplicates of one version of a record differ only in `depth` and `node_id`. If no later step needs either
            // column, it does not matter which duplicate the merge keeps.
            if named(&[Column::Depth, Column::NodeId]).iter().any(|name| needed.contains(name)) {
                needed.extend(named(if *tie == TieBreak::LeastNode {
                    &[Column::Depth, Column::NodeId]
                } else {
                    &[Column::Depth]
                }));
            }
            true
        }
        Action::Head(_) | Action::Limit { .. } | Action::NullRepeats => true,
        Action::Dispatch => step.ordered,
    };
    (Some(needed), in_order)
}
