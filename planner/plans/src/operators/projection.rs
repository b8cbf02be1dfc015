//! Projection: computes each output column from the input's columns.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_functions::expr::Formula;
use backsight_runtime::Result;
use backsight_runtime::exec::{self, Exec};
use itertools::Itertools;

/// Computes each column of `output` from the formula with the same name. If there is no such formula, the input's
/// column is passed through.
pub(super) fn project(input: Exec, formulas: &[Formula], output: &SchemaRef) -> Result<Exec> {
    let schema = input.schema();
    let output = Arc::clone(output);
    let compile = |name: &str| match formulas.iter().find(|formula| formula.name() == name) {
        Some(formula) => formula.compile(&schema),
        None => Formula::column(name, &schema)?.compile(&schema),
    };
    let columns: Vec<_> = output.fields().iter().map(|field| compile(field.name())).try_collect()?;
    Ok(exec::map("Projection", input, Arc::clone(&output), move |batch| {
        exec::batch_of(&output, columns.iter().map(|column| column.evaluate(batch)).try_collect()?, batch.num_rows())
    }))
}
