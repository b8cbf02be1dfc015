//! A statement's way from text to a logical plan, and from that to running stages.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, SchemaRef};
use backsight_proto::{Sql, Without};
use backsight_store::{ReadSet, Snapshot};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Analyze, DescribeTable, Explain, LogicalPlan};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion_distributed::display_plan_ascii;
use futures::stream;
use itertools::Itertools;

use super::context::Context;
use super::relations::Relations;
use super::write::Write;
use super::{
    at, common_type, constants, dialect, distribute, exactness, guards, json, letter_case, membership, names, order,
    session, syntax,
};
use crate::engine::Services;
use crate::error::refuse;
use crate::operators::exec::Exec;
use crate::{QueryError, Result, exit};

/// Nodes of a logical plan. Each use of a common table expression copies it, so a short text can ask for billions.
const MAX_NODES: usize = 10_000;

/// One statement at one snapshot, with its parameters bound.
#[derive(Debug)]
pub(crate) struct Statement {
    services: Arc<Services>,
    pub snapshot: Snapshot,
    /// The rows that it returns or writes.
    plan: LogicalPlan,
    pub rows: SchemaRef,
    pub(super) write: Option<Write>,
    pub(super) parameters: SchemaRef,
    pub is_repeatable: bool,
    pub(super) warnings: Vec<String>,
}

impl Statement {
    /// Without `values`, the statement can be described but not run.
    #[tracing::instrument(name = "plan", skip_all)]
    pub(super) fn plan(
        services: &Arc<Services>,
        snapshot: &Snapshot,
        sql: &Sql,
        without: Option<Without>,
        values: Option<Vec<ScalarValue>>,
    ) -> Result<Self> {
        let (mut statement, count) = dialect::statement(&sql.text)?;
        syntax::check(&mut statement)?;
        names::name_columns(&mut statement);
        membership::spell_out(&mut statement)?;
        if let Some(values) = values.as_ref().filter(|values| values.len() != count) {
            refuse!("the statement has {count} parameters, and {} were given", values.len());
        }
        let relations = Arc::new(Relations {
            services: Arc::clone(services),
            snapshot: snapshot.clone(),
            without,
            parameters: values.clone(),
            warnings: <_>::default(),
            columns: <_>::default(),
        });
        let context = Context::new(&relations)?;
        let mut plan_with = |types: Vec<Option<DataType>>| {
            let fields = types.into_iter().map(|given| Some(Field::new("", given?, true).into()));
            let planning = PlannerContext::new().with_prepare_param_data_types(fields.collect());
            // Each round quotes a name, so this ends.
            loop {
                match SqlToRel::new(&context)
                    .sql_statement_to_plan_with_context(statement.clone(), &mut planning.clone())
                {
                    Err(error) if letter_case::respell(&mut statement, &error, &relations.columns.lock()) => {}
                    planned => return planned.map_err(located),
                }
            }
        };
        let types = values.iter().flatten().map(|value| (!value.is_null()).then(|| value.data_type()));
        let plan = match plan_with(types.collect()) {
            // Some functions take no argument of unknown type, and the values will settle it later.
            Err(error) if values.is_none() && count > 0 => [DataType::Utf8, DataType::Int64]
                .into_iter()
                .find_map(|assumed| plan_with(vec![Some(assumed); count]).ok())
                .ok_or(error)?,
            planned => planned?,
        };
        check_size(&plan)?;

        let inferred = plan.get_parameter_types().unwrap_or_default();
        let field = |name: String| {
            Field::new(&name, inferred.get(&name).cloned().flatten().unwrap_or(DataType::Utf8), true).into()
        };
        let parameters = exit::schema(&(1..=count).map(|number| field(format!("${number}"))).collect_vec());
        let (write, plan) = Write::of(plan)?;
        let is_repeatable = !sql.unordered;
        let plan = match values {
            Some(values) => {
                prepare(plan.replace_params_with_values(&values.into())?, is_repeatable).map_err(located)?
            }
            None if count == 0 => prepare(plan, is_repeatable).map_err(located)?,
            None => json::as_text(plan)?,
        };
        let (rows, warnings) = (exit::schema(plan.schema().fields()), std::mem::take(&mut *relations.warnings.lock()));
        Ok(Self {
            services: Arc::clone(services),
            snapshot: snapshot.clone(),
            plan,
            rows,
            write,
            parameters,
            is_repeatable,
            warnings,
        })
    }

    /// Adds what it reads that a later commit could change.
    pub(super) fn add_reads(&self, reads: &mut ReadSet) -> Result<()> {
        super::tables::reads::add_reads(&self.plan, self.snapshot.logseq(), reads)
    }

    async fn session(&self) -> Result<SessionState> {
        let base = session::base()?;
        let config = base.config().clone().with_batch_size(self.services.batch_rows(self.snapshot.widest_record()));
        let builder =
            SessionStateBuilder::new_from_existing(base.clone()).with_config(self.services.with_limits(config));
        let mut state = builder.with_runtime_env(Arc::clone(&self.services.runtime)).build();
        let now = chrono::DateTime::from_timestamp_micros(self.snapshot.commit_time().await?);
        state.execution_props_mut().query_execution_start_time = now;
        Ok(state)
    }

    /// The plan as one node would run it.
    pub(super) async fn physical(&self) -> Result<Exec> {
        physical(&self.plan, &self.session().await?).await
    }

    /// Plans the stages over the nodes that are now healthy, and starts them.
    pub(crate) async fn execute(&self) -> Result<SendableRecordBatchStream> {
        let state = self.session().await?;
        if let LogicalPlan::Explain(explain) = &self.plan {
            return explain_stages(&explain.plan, state, &self.services).await;
        }
        let plan = physical(&self.plan, &state).await?;
        let (plan, state) =
            distribute::distribute(plan, state, &self.services, matches!(self.plan, LogicalPlan::Analyze(_))).await?;
        Ok(execute_stream(plan, state.task_ctx())?)
    }
}

async fn physical(plan: &LogicalPlan, state: &SessionState) -> Result<Exec> {
    let optimized = guards::guard_conditions(state.optimize(plan).map_err(reworded)?)?;
    let lower = async |in_unions| {
        state
            .query_planner()
            .create_physical_plan(&constants::hide_constants(optimized.clone(), in_unions)?, state)
            .await
    };
    match lower(false).await {
        Err(error) if error.to_string().contains("does not satisfy order requirements") => lower(true).await,
        planned => planned,
    }
    .map_err(reworded)
}

/// DataFusion's own `EXPLAIN` would show the plan before it is split into stages.
async fn explain_stages(
    plan: &LogicalPlan,
    state: SessionState,
    services: &Arc<Services>,
) -> Result<SendableRecordBatchStream> {
    let logical = state.optimize(plan)?.display_indent().to_string();
    let (physical, _) = distribute::distribute(physical(plan, &state).await?, state, services, false).await?;
    let columns = [["logical_plan", "physical_plan"], [&logical, &display_plan_ascii(physical.as_ref(), false)]];
    let batch = RecordBatch::try_new(
        LogicalPlan::explain_schema(),
        columns.map(|cells| Arc::new(StringArray::from(cells.to_vec())) as _).into(),
    )?;
    Ok(Box::pin(RecordBatchStreamAdapter::new(batch.schema(), stream::iter([Ok(batch)]))))
}

/// For these DataFusion prints its own structures.
fn reworded(error: DataFusionError) -> QueryError {
    let is_of_subquery = |problem: &str| {
        problem.starts_with("Physical plan does not support logical expression") || problem.contains("\"$rows\"")
    };
    match QueryError::from(error) {
        QueryError::Invalid(problem) if is_of_subquery(&problem) => QueryError::Invalid(
            "a subquery may use the outer query's columns only in equalities in its WHERE, and with no LIMIT; \
             write a join, with QUALIFY row_number() OVER (…) = 1 to pick a row"
                .into(),
        ),
        other => other,
    }
}

fn check_size(plan: &LogicalPlan) -> Result<()> {
    let mut nodes = 0;
    plan.apply_with_subqueries(|_| {
        nodes += 1;
        if nodes > MAX_NODES {
            plan_err!("a query may have at most {MAX_NODES} scans, joins and other steps")
        } else {
            Ok(TreeNodeRecursion::Continue)
        }
    })?;
    Ok(())
}

/// Everything between DataFusion's planner and its optimizer.
fn prepare(plan: LogicalPlan, is_repeatable: bool) -> datafusion::error::Result<LogicalPlan> {
    let inner = |plan: Arc<LogicalPlan>| prepare(Arc::unwrap_or_clone(plan), is_repeatable).map(Arc::new);
    match plan {
        LogicalPlan::Explain(explain) => {
            return Ok(LogicalPlan::Explain(Explain { plan: inner(explain.plan)?, ..explain }));
        }
        LogicalPlan::Analyze(analyze) => {
            return Ok(LogicalPlan::Analyze(Analyze { input: inner(analyze.input)?, ..analyze }));
        }
        LogicalPlan::DescribeTable(table) => {
            return Ok(LogicalPlan::DescribeTable(DescribeTable {
                schema: exit::schema(table.schema.fields()),
                ..table
            }));
        }
        _ => {}
    }
    let state = session::base()?;
    let coerce = |plan| state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {});
    let plan = common_type::unify_plan(json::as_text(json::exact_casts(plan)?)?)?;
    let plan = exactness::make_exact(coerce(plan)?, is_repeatable)?;
    coerce(if is_repeatable { order::in_natural_order(&plan)? } else { plan })
}

/// A name that SQL does not know is a mistake in the query, at the place that DataFusion noted.
fn located(error: DataFusionError) -> QueryError {
    let start = error.iter().find_map(|error| error.diagnostic()?.span).map(|span| span.start);
    at(error.into(), start.map_or(0, |start| start.line), start.map_or(0, |start| start.column))
}
