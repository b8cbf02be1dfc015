//! The step of a Projection, and the computed columns that other operators sort or group by.

use std::sync::Arc;

use arrow::datatypes::Schema;
use backsight_functions::builtin::canonical_value;
use backsight_functions::expr::{Formula, is_hidden};
use backsight_runtime::{Result, refuse};
use itertools::Itertools;

use super::build::OperatorOutput;
use super::{Action, Builder, StepId};

/// The most columns in an operator's output, and the most sort keys.
const MAX_COLUMNS: usize = 1024;

impl Builder<'_> {
    pub(super) fn projection(&mut self, input: OperatorOutput, texts: &[String]) -> Result<OperatorOutput> {
        check_count("projections", texts.len())?;
        let columns = &self.steps[input.step].columns;
        let formulas: Vec<_> = texts.iter().map(|text| Formula::parse(text, columns)).try_collect()?;
        check_names(&formulas)?;
        Ok(OperatorOutput { step: self.project(input.step, formulas, is_hidden), is_records: false, ..input })
    }

    /// Adds a step that computes `formulas`. The input's columns that pass `keeps` are kept too, unless a formula has
    /// the same name.
    pub(super) fn project(&mut self, input: StepId, formulas: Vec<Formula>, keeps: impl Fn(&str) -> bool) -> StepId {
        let is_kept = |name: &str| keeps(name) && formulas.iter().all(|formula| formula.name() != name);
        let kept = self.steps[input].columns.fields().iter().filter(|field| is_kept(field.name())).cloned();
        let columns =
            Schema::new(formulas.iter().map(|formula| formula.field.clone().into()).chain(kept).collect_vec());
        let project = self.then(input, Action::Project(formulas));
        self.steps[project].columns = Arc::new(columns);
        project
    }

    /// Parses a key for sorting or grouping. A float key is normalised, so that values that count as equal have the
    /// same bits.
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
