//! The DataFusion session that SQL statements and plans' expressions share: its functions and its options.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;

use crate::builtin;

/// The one catalog.
pub const CATALOG: &str = "backsight";

/// The schema of every table.
pub const PUBLIC: &str = "public";

/// The shared session, built on first use. That takes about a millisecond, which an execution plan avoids if its
/// expressions are all bare column names.
static BASE: LazyLock<backsight_runtime::Result<SessionState>> = LazyLock::new(|| {
    let mut state = SessionStateBuilder::new().with_config(config()).with_default_features().build();
    datafusion_functions_json::register_all(&mut state)?;
    builtin::register(&mut state)?;
    Ok(state)
});

/// The session that every statement and every expression starts from.
pub fn base() -> backsight_runtime::Result<&'static SessionState> {
    BASE.as_ref().map_err(Clone::clone)
}

/// Adds every function to a session. A session that runs stages looks their functions up by name.
pub fn with_functions(builder: SessionStateBuilder) -> backsight_runtime::Result<SessionStateBuilder> {
    fn each<F>(by_name: &HashMap<String, Arc<F>>, name: impl Fn(&F) -> &str) -> Vec<Arc<F>> {
        by_name
            .iter()
            .filter(|(key, function)| *key == name(function))
            .map(|(_, function)| Arc::clone(function))
            .collect()
    }

    let base = base()?;
    Ok(builder
        .with_scalar_functions(each(base.scalar_functions(), |function| function.name()))
        .with_aggregate_functions(each(base.aggregate_functions(), |function| function.name()))
        .with_window_functions(each(base.window_functions(), |function| function.name())))
}

/// The session has no time zone. If it had one, `to_timestamp` would declare a result in that zone but return values
/// without it.
fn config() -> SessionConfig {
    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    let options = config.options_mut();
    (options.catalog.default_catalog, options.catalog.default_schema) = (CATALOG.to_owned(), PUBLIC.to_owned());
    // Turn off this schema check, because the optimizer's rules do not keep track of which columns may hold null.
    options.execution.skip_physical_aggregate_schema_check = true;
    // A plan is split into stages only if it has several partitions.
    options.execution.target_partitions = options.execution.target_partitions.max(2);
    // Turn off dynamic filters. Which rows they skip depends on timing, so a row on which an expression fails would
    // fail the query in only some runs.
    let optimizer = &mut options.optimizer;
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    config
}
