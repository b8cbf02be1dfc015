//! The functions that DataFusion's SQL planner can look up while it translates an expression.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{TableReference, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use itertools::Itertools;

use super::session;
use crate::bind::SHORTHANDS;
use crate::builtin::is_internal;

/// How DataFusion's planner reads literals and the names of types.
static OPTIONS: LazyLock<ConfigOptions> = LazyLock::new(|| {
    let mut options = ConfigOptions::new();
    options.execution.time_zone = Some("UTC".to_owned());
    options.sql_parser.parse_float_as_decimal = true;
    options.sql_parser.map_string_types_to_utf8view = false;
    options
});

/// The functions that users may call.
pub struct Context {
    state: &'static SessionState,
    more: Vec<Arc<ScalarUDF>>,
}

impl Context {
    /// A context with only the built-in SQL functions.
    pub fn new() -> backsight_runtime::Result<Self> {
        Ok(Self { state: session::base()?, more: Vec::new() })
    }

    pub(crate) fn with_functions(self, more: Vec<Arc<ScalarUDF>>) -> Self {
        Self { more, ..self }
    }

    pub(crate) fn scalar_function(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let own = self.more.iter().find(|function| function.name() == name);
        own.or_else(|| self.state.scalar_functions().get(name).filter(|_| !is_internal(name))).cloned()
    }

    /// Whether `name` is one of the extra functions that were added by `with_functions`.
    pub(crate) fn adds(&self, name: &str) -> bool {
        self.more.iter().any(|function| function.name() == name)
    }

    /// The names of the scalar functions, of the aggregates, and of the window functions.
    pub fn names(&self) -> [Vec<String>; 3] {
        [self.udf_names(), self.udaf_names(), self.udwf_names()]
    }

    /// Looks up an aggregate by name.
    pub fn aggregate(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).filter(|_| !is_internal(name)).cloned()
    }

    /// Looks up a window function by name.
    pub fn window_function(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }
}

/// DataFusion's planner is given only scalar calls. It uses the lists of the other functions to suggest a correction
/// for a misspelled name.
impl ContextProvider for Context {
    fn get_table_source(&self, _: TableReference) -> Result<Arc<dyn TableSource>> {
        plan_err!("an expression reads no table")
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.scalar_function(name)
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, _: &str) -> Option<Arc<AggregateUDF>> {
        None
    }

    fn get_window_meta(&self, _: &str) -> Option<Arc<WindowUDF>> {
        None
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        &OPTIONS
    }

    fn udf_names(&self) -> Vec<String> {
        let own = self.more.iter().map(|function| function.name()).chain(SHORTHANDS);
        let names = self.state.scalar_functions().keys().map(String::as_str).filter(|name| !is_internal(name));
        names.chain(own).map(str::to_owned).sorted().dedup().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().filter(|name| !is_internal(name)).cloned().sorted().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().sorted().collect()
    }
}
