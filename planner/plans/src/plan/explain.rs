//! Describes steps as text, for `explain` and for the fingerprint by which nodes compare their plans.

use backsight_functions::expr::is_hidden;
use backsight_proto::ExplainedStep;
use backsight_store::Family;
use itertools::Itertools;
use xxhash_rust::xxh3::Xxh3;

use super::{Action, RowSelection, Scan, Step, Steps};

impl Steps {
    pub(crate) fn explain(&self) -> Vec<ExplainedStep> {
        let explain = |(id, step): (u32, &Step)| ExplainedStep {
            step: id,
            operator: step.name.to_owned(),
            detail: self.detail(step),
            op_ids: step.op_ids.clone(),
            inputs: step.inputs.iter().map(|input| *input as u32).collect(),
            on_shards: step.on_shards,
            runs: Vec::new(),
        };
        (0..).zip(&self.0).map(explain).collect()
    }

    /// A hash of the steps. It differs between nodes that planned a query differently, as two versions of Backsight
    /// might.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for step in &self.0 {
            let columns = step.columns.fields().iter().map(|field| field.name()).join(",");
            hasher.update(format!("{}{:?}{}{columns}\n", self.detail(step), step.inputs, step.ordered).as_bytes());
        }
        hasher.digest()
    }

    fn detail(&self, step: &Step) -> String {
        let visible =
            || step.columns.fields().iter().map(|field| field.name()).filter(|name| !is_hidden(name)).join(", ");
        let parts = match &step.action {
            Action::Scan(scan) => vec![
                source(scan),
                scan.predicate.to_string(),
                if scan.after.is_some() { "from the cursor".into() } else { String::new() },
                if step.ordered { String::new() } else { "in any order".into() },
            ],
            Action::Table(scan) => vec![
                format!(
                    "read {} of table {}",
                    if step.inputs.is_empty() { "the parts" } else { "the input's parts" },
                    scan.table.name
                ),
                if scan.after.is_some() { "from the cursor".into() } else { String::new() },
            ],
            Action::Walk(walk) if walk.walkable.families.is_empty() => vec!["gather the input's artifacts".into()],
            Action::Filter(predicate) => vec![format!("keep {predicate}")],
            Action::Merge(_) => vec!["union in canonical order".into()],
            Action::Walk(walk) => vec![
                format!("walk {}", walk.walkable.families.iter().map(|family| family_name(*family)).join(" and ")),
                format!(
                    "from {} start nodes{}",
                    walk.start.len(),
                    if step.inputs.is_empty() { "" } else { " and the inputs" }
                ),
                if walk.rounds < u32::MAX - 1 { format!("{} rounds", walk.rounds) } else { "to the end".into() },
                walk.walkable.stored.to_string(),
                walk.walkable.rest.to_string(),
            ],
            Action::Arrivals => vec!["the distinct nodes reached".into()],
            Action::Project(formulas) if formulas.iter().all(|formula| is_hidden(formula.name())) => {
                vec![format!("compute [{}]", formulas.iter().map(|formula| formula.expr.human_display()).join(", "))]
            }
            Action::Project(_) => vec![format!("emit [{}]", visible())],
            Action::Sort(Some(rows)) => vec![format!("sort, keeping the first {rows}")],
            Action::Sort(None) => vec!["sort".into()],
            Action::NullRepeats => vec!["make repeated values null".into()],
            Action::Head(rows) => vec![format!("at most {rows} rows")],
            Action::Limit { offset, limit } => vec![
                if *offset > 0 || limit.is_none() { format!("skip {offset}") } else { String::new() },
                limit.map_or_else(String::new, |limit| format!("keep {limit}")),
            ],
            Action::Partial(aggregation) | Action::Final(aggregation) => {
                let phase = if matches!(step.action, Action::Partial(_)) { "partial" } else { "final" };
                let name =
                    |function: &str, is_distinct| format!("{function}{}", if is_distinct { "_distinct" } else { "" });
                let functions = aggregation
                    .functions
                    .iter()
                    .map(|function| name(function.fun().name(), function.is_distinct()))
                    .join(", ");
                vec![format!("{phase} [{functions}]")]
            }
            Action::Dispatch => vec![if step.ordered { "merge in order" } else { "gather" }.into()],
        };
        parts.into_iter().filter(|part| !part.is_empty()).join(", ")
    }
}

fn family_name(family: Family) -> &'static str {
    match family {
        Family::Artifacts | Family::Index(_) | Family::Writes => "artifacts",
        Family::Edges => "edges",
        Family::ReverseEdges => "edges by target",
    }
}

fn source(scan: &Scan) -> String {
    let families = scan.families.iter().map(|family| family_name(*family)).join(" and ");
    match &scan.rows {
        RowSelection::All if scan.families.is_empty() => "read nothing".to_owned(),
        RowSelection::All => format!("read {families}"),
        RowSelection::Range { index, descending, .. } => {
            format!("read a range of index {}{}", index.name, if *descending { " backwards" } else { "" })
        }
        RowSelection::ChangesSince(since) => format!("read the changes since {since}"),
        RowSelection::EdgesWithin(_) | RowSelection::ReachedArtifacts => {
            format!("read {families} at the nodes reached")
        }
    }
}
