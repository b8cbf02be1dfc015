//! Takes a statement from text to a logical plan, and from there to running stages.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, SchemaRef};
use backsight_functions::{Context, common_type, dialect, result_types, session, syntax};
use backsight_proto::{Sql, Without};
use backsight_runtime::exec::Exec;
use backsight_runtime::{QueryError, Resources, Result, error_texts, refuse, with_retries};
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
use futures::stream::BoxStream;
use itertools::Itertools;

use super::relations::Relations;
use super::write::Write;
use super::{constants, distribute, exactness, guards, json, letter_case, membership, names, order};

/// The most nodes in a logical plan. Each use of a common table expression copies it, so a short text can ask for
/// billions.
const MAX_NODES: usize = 10_000;

/// One statement at one snapshot, with its parameters bound.
#[derive(Debug)]
pub struct Statement {
    resources: Arc<Resources>,
    pub(crate) snapshot: Snapshot,
    /// The plan of the rows that the statement returns or writes.
    plan: LogicalPlan,
    /// The columns of those rows.
    pub schema: SchemaRef,
    /// What the statement commits, if anything.
    pub write: Option<Write>,
    /// A column for each parameter.
    pub parameters: SchemaRef,
    is_repeatable: bool,
    /// Warnings about things that are allowed but are probably mistakes.
    pub warnings: Vec<String>,
}

impl Statement {
    /// Parses and plans a statement. Without `values` for its parameters, the statement can be described but not run.
    #[tracing::instrument(name = "plan", skip_all)]
    pub fn plan(
        resources: &Arc<Resources>,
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
            resources: Arc::clone(resources),
            snapshot: snapshot.clone(),
            without,
            parameters: values.clone(),
            warnings: <_>::default(),
            columns: <_>::default(),
        });
        let context = Context::new(Arc::clone(&relations) as _)?;
        let mut plan_with = |types: Vec<Option<DataType>>| {
            let fields = types.into_iter().map(|given| Some(Field::new("", given?, true).into()));
            let planning = PlannerContext::new().with_prepare_param_data_types(fields.collect());
            // Each retry quotes another name, so the loop ends.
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
            // Some functions refuse an argument of unknown type. To describe the statement, try text and then integers;
            // the real values settle the types later.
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
        let parameters = result_types::schema(&(1..=count).map(|number| field(format!("${number}"))).collect_vec());
        let (write, plan) = Write::of(plan)?;
        let is_repeatable = !sql.unordered;
        let plan = match values {
            Some(values) => {
                prepare(plan.replace_params_with_values(&values.into())?, is_repeatable).map_err(located)?
            }
            None if count == 0 => prepare(plan, is_repeatable).map_err(located)?,
            None => json::as_text(plan)?,
        };
        let schema = result_types::schema(plan.schema().fields());
        let warnings = std::mem::take(&mut *relations.warnings.lock());
        Ok(Self {
            resources: Arc::clone(resources),
            snapshot: snapshot.clone(),
            plan,
            schema,
            write,
            parameters,
            is_repeatable,
            warnings,
        })
    }

    /// Adds to `reads` whatever the statement reads that a later commit could change.
    pub(super) fn add_reads(&self, reads: &mut ReadSet) -> Result<()> {
        super::tables::reads::add_reads(&self.plan, self.snapshot.logseq(), reads)
    }

    async fn session(&self) -> Result<SessionState> {
        let base = session::base()?;
        let config = base.config().clone().with_batch_size(self.resources.batch_rows(self.snapshot.widest_record()));
        let builder =
            SessionStateBuilder::new_from_existing(base.clone()).with_config(self.resources.with_limits(config));
        let mut state = builder.with_runtime_env(Arc::clone(&self.resources.runtime)).build();
        let now = chrono::DateTime::from_timestamp_micros(self.snapshot.commit_time().await?);
        state.execution_props_mut().query_execution_start_time = now;
        Ok(state)
    }

    /// The plan as one node would run it.
    pub(super) async fn physical(&self) -> Result<Exec> {
        physical(&self.plan, &self.session().await?).await
    }

    /// Runs the statement, and skips the first `offset` rows. The caller must convert the batches to
    /// [`schema`](Self::schema).
    pub fn rows_after(self: &Arc<Self>, offset: u64) -> BoxStream<'static, Result<RecordBatch>> {
        let statement = Arc::clone(self);
        with_retries(&self.resources, offset, self.is_repeatable, move || {
            let statement = Arc::clone(&statement);
            async move { statement.execute().await }
        })
    }

    /// Plans the stages over the nodes that are now healthy, and starts them.
    async fn execute(&self) -> Result<SendableRecordBatchStream> {
        let state = self.session().await?;
        if let LogicalPlan::Explain(explain) = &self.plan {
            return explain_stages(&explain.plan, state, &self.resources).await;
        }
        let plan = physical(&self.plan, &state).await?;
        let (plan, state) =
            distribute::distribute(plan, state, &self.resources, matches!(self.plan, LogicalPlan::Analyze(_))).await?;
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
        Err(error) if error_texts::is_unmet_order(&error) => lower(true).await,
        planned => planned,
    }
    .map_err(reworded)
}

/// DataFusion's own `EXPLAIN` would show the plan before it is split into stages.
async fn explain_stages(
    plan: &LogicalPlan,
    state: SessionState,
    resources: &Arc<Resources>,
) -> Result<SendableRecordBatchStream> {
    let logical = state.optimize(plan)?.display_indent().to_string();
    let (physical, _) = distribute::distribute(physical(plan, &state).await?, state, resources, false).await?;
    let columns = [["logical_plan", "physical_plan"], [&logical, &display_plan_ascii(physical.as_ref(), false)]];
    let batch = RecordBatch::try_new(
        LogicalPlan::explain_schema(),
        columns.map(|cells| Arc::new(StringArray::from(cells.to_vec())) as _).into(),
    )?;
    Ok(Box::pin(RecordBatchStreamAdapter::new(batch.schema(), stream::iter([Ok(batch)]))))
}

/// Rewords the error for a subquery that cannot be planned. DataFusion's message is a dump of its own structures.
fn reworded(error: DataFusionError) -> QueryError {
    let is_of_subquery = error_texts::is_unplanned_subquery(&error, "$rows");
    match QueryError::from(error) {
        QueryError::Invalid(_) if is_of_subquery => QueryError::Invalid(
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

/// Runs the passes that come between DataFusion's planner and its optimizer.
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
                schema: result_types::schema(table.schema.fields()),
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

/// Converts a planning error, adding the line and column that DataFusion noted. An unknown name becomes `Invalid`,
/// since it is a mistake in the query.
fn located(error: DataFusionError) -> QueryError {
    let start = error.iter().find_map(|error| error.diagnostic()?.span).map(|span| span.start);
    QueryError::from(error).at_position(start.map_or(0, |start| start.line), start.map_or(0, |start| start.column))
}
