//! Resolves names for DataFusion's SQL planner: functions, and the relations of one snapshot.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{TableReference, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use itertools::Itertools;

use super::session;
use crate::builtin::is_internal;

/// The relations that a statement may select from.
pub trait Tables: RelationPlanner {
    /// The relation that a plain name means.
    fn table(&self, name: &TableReference) -> Result<Arc<dyn TableProvider>>;
}

/// The catalog of functions and relations that DataFusion's SQL planner consults.
pub struct Context {
    state: &'static SessionState,
    /// Absent for an expression in a plan, which may read no table.
    relations: Option<Arc<dyn Tables>>,
    planners: Vec<Arc<dyn RelationPlanner>>,
    functions: Vec<Arc<ScalarUDF>>,
}

impl Context {
    pub(crate) fn without_tables() -> backsight_runtime::Result<Self> {
        Ok(Self { state: session::base()?, relations: None, planners: Vec::new(), functions: Vec::new() })
    }

    pub(crate) fn with_functions(self, functions: Vec<Arc<ScalarUDF>>) -> Self {
        Self { functions, ..self }
    }

    /// The context of a statement.
    pub fn new(relations: Arc<dyn Tables>) -> backsight_runtime::Result<Self> {
        Ok(Self { relations: Some(Arc::clone(&relations)), planners: vec![relations], ..Self::without_tables()? })
    }
}

impl ContextProvider for Context {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let Some(relations) = &self.relations else { return plan_err!("an expression in a plan reads no table") };
        Ok(provider_as_source(relations.table(&name)?))
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.planners
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let own = self.functions.iter().find(|function| function.name() == name);
        own.or_else(|| self.state.scalar_functions().get(name).filter(|_| !is_internal(name))).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).filter(|_| !is_internal(name)).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        let own = self.functions.iter().map(|function| function.name().to_owned());
        self.state.scalar_functions().keys().filter(|name| !is_internal(name)).cloned().chain(own).sorted().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state.higher_order_functions().keys().cloned().sorted().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().filter(|name| !is_internal(name)).cloned().sorted().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().sorted().collect()
    }
}
