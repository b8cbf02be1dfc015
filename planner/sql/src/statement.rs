//! Takes a statement from text to a logical plan, and from there to running stages.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, SchemaRef};
use backsight_functions::{dialect, result_types, session, syntax};
use backsight_proto::{Sql, Without};
use backsight_runtime::exec::Exec;
use backsight_runtime::{Resources, Result, RunMode, refuse, with_retries};
use backsight_store::{ReadSet, Snapshot};
use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::sql::sqlparser::ast;
use datafusion_distributed::display_plan_ascii;
use futures::stream;
use futures::stream::BoxStream;
use itertools::Itertools;

use crate::algebra::{self, Builder};
use crate::bind::{Binder, Bound, Explain, Parameters};
use crate::distribute::distribute;
use crate::execute::supervise;
use crate::optimize::Optimization;
use crate::relations::Relations;
use crate::write::Write;

/// One statement at one snapshot, with its parameters bound.
#[derive(Debug)]
pub struct Statement {
    resources: Arc<Resources>,
    pub(crate) snapshot: Snapshot,
    /// What the statement was planned from, so that it can be planned again in another [`RunMode`].
    source: Source,
    /// The plan of the rows that the statement returns or writes.
    plan: LogicalPlan,
    /// The columns of the rows that the statement returns or writes.
    pub schema: SchemaRef,
    /// What the statement commits, if anything.
    pub write: Option<Write>,
    /// A column for each parameter.
    pub parameters: SchemaRef,
    is_repeatable: bool,
    explain: Option<Explain>,
    optimization: Optimization,
    /// Everything that the statement scans.
    read: Vec<Arc<dyn TableProvider>>,
    /// Warnings about things that are allowed but are probably mistakes.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
struct Source {
    sql: Sql,
    without: Option<Without>,
    values: Option<Vec<ScalarValue>>,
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
        Self::plan_for(resources, snapshot, Source { sql: sql.clone(), without, values }, RunMode::FASTEST)
    }

    fn plan_for(resources: &Arc<Resources>, snapshot: &Snapshot, source: Source, mode: RunMode) -> Result<Self> {
        let Source { sql, without, values } = source.clone();
        let (mut statement, count) = dialect::statement(&sql.text)?;
        syntax::check(&mut statement)?;
        if let Some(values) = values.as_ref().filter(|values| values.len() != count) {
            refuse!("the statement has {count} parameters, and {} were given", values.len());
        }
        let mut parameters = Parameters::new(count, values);
        let mut relations = Relations {
            resources: Arc::clone(resources),
            snapshot: snapshot.clone(),
            without,
            is_describing: parameters.is_describing(),
            warnings: Vec::new(),
            read: Vec::new(),
        };
        let is_repeatable = !sql.unordered;
        let (bound, mut builder) = bind(&statement, &mut relations, &mut parameters, is_repeatable, mode)?;
        Builder::check_size(bound.rel.size)?;

        let is_natural = is_repeatable || builder.has_copies;
        let ordered = algebra::in_order(&bound.rel, &mut builder, is_natural)?;
        let mut plan = algebra::lower(&ordered, &bound.columns, &mut builder)?;
        if let Some(Explain::Analyze { is_verbose }) = bound.explain {
            plan = LogicalPlanBuilder::from(plan).explain(is_verbose, true)?.build()?;
        }
        let field = |(number, given): (usize, Option<DataType>)| {
            Field::new(format!("${number}"), given.unwrap_or(DataType::Utf8), true).into()
        };
        Ok(Self {
            resources: Arc::clone(resources),
            snapshot: snapshot.clone(),
            source,
            plan,
            schema: match bound.explain {
                Some(_) => result_types::schema(LogicalPlan::explain_schema().fields()),
                None => result_types::schema(&bound.fields),
            },
            write: bound.write,
            parameters: result_types::schema(&(1..).zip(parameters.types).map(field).collect_vec()),
            is_repeatable,
            explain: bound.explain,
            optimization: Optimization { has_rewrites: !without.unwrap_or_default().rewrites, is_natural, mode },
            read: relations.read,
            warnings: relations.warnings.into_iter().unique().collect(),
        })
    }

    /// Adds to `reads` whatever the statement reads that a later commit could change.
    pub(super) fn add_reads(&self, reads: &mut ReadSet) {
        crate::tables::reads::add_reads(&self.read, self.snapshot.logseq(), reads);
    }

    /// A session with no registered functions, since the plan already holds the functions that it calls.
    fn session(&self) -> Result<SessionState> {
        let mut state = SessionStateBuilder::new()
            .with_config(self.optimization.mode.configure(session::base()?.config().clone()))
            .with_runtime_env(Arc::clone(&self.resources.runtime))
            .with_physical_optimizer_rules(self.optimization.physical_rules())
            .build();
        let options = Arc::clone(state.config_options());
        state.execution_props_mut().config_options = Some(options);
        Ok(state)
    }

    /// The physical plan, before it is split into stages.
    pub(super) async fn physical(&self) -> Result<Exec> {
        self.optimization.physical(&self.plan, &self.session()?).await
    }

    /// Runs the statement, and skips the first `offset` rows. The caller must convert the batches to
    /// [`schema`](Self::schema).
    pub fn rows_after(self: &Arc<Self>, offset: u64) -> BoxStream<'static, Result<RecordBatch>> {
        let statement = Arc::clone(self);
        with_retries(&self.resources, offset, self.is_repeatable, move |mode| {
            let statement = Arc::clone(&statement);
            async move { statement.for_mode(mode)?.execute().await }
        })
    }

    /// The same statement, planned for an attempt in `mode`.
    fn for_mode(self: Arc<Self>, mode: RunMode) -> Result<Arc<Self>> {
        if mode == (RunMode { is_repeatable: mode.is_repeatable, ..self.optimization.mode }) {
            return Ok(self);
        }
        Self::plan_for(&self.resources, &self.snapshot, self.source.clone(), mode).map(Arc::new)
    }

    /// Plans the stages over the nodes that are now healthy, and starts them.
    async fn execute(&self) -> Result<SendableRecordBatchStream> {
        let state = self.session()?;
        let plan = self.optimization.physical(&self.plan, &state).await?;
        let has_metrics = matches!(self.explain, Some(Explain::Analyze { .. }));
        let (plan, state) = distribute(plan, state, &self.resources, self.optimization.mode, has_metrics).await?;
        if self.explain != Some(Explain::Plan) {
            return Ok(execute_stream(supervise(plan)?, state.task_ctx())?);
        }
        // DataFusion's own `EXPLAIN` would show the plan before it is split into stages.
        let logical = self.optimization.logical(&self.plan, &state)?.display_indent().to_string();
        let columns = [["logical_plan", "physical_plan"], [&logical, &display_plan_ascii(plan.as_ref(), false)]];
        let batch = RecordBatch::try_new(
            LogicalPlan::explain_schema(),
            columns.map(|cells| Arc::new(StringArray::from(cells.to_vec())) as _).into(),
        )?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(batch.schema(), stream::iter([Ok(batch)]))))
    }
}

fn bind(
    statement: &ast::Statement,
    relations: &mut Relations,
    parameters: &mut Parameters,
    is_repeatable: bool,
    mode: RunMode,
) -> Result<(Bound, Builder)> {
    let is_describing = parameters.is_describing();
    let mut assuming = |assumed| {
        parameters.assumed = assumed;
        let mut binder = Binder::new(relations, parameters, is_repeatable)?;
        binder.builder.is_out_of_core = mode.is_out_of_core;
        Ok((binder.statement(statement)?, binder.builder))
    };
    match assuming(DataType::Null) {
        // Some functions refuse a parameter whose type is unknown. The statement is only being described, so retry with
        // such parameters as text, and then as integers. Their real types are known once values are given.
        Err(error) if is_describing => assuming(DataType::Utf8).or_else(|_| assuming(DataType::Int64)).or(Err(error)),
        bound => bound,
    }
}
