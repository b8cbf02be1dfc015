//! Gives rows their *natural order*: a total order that settles whatever the query leaves open, in the same way however
//! the rows are split over partitions and nodes.
//!
//! A relation's order is a list of *keys*: hidden columns under which no two different rows tie. Keys are added only
//! where an operator above needs them. They are then used in ordinary sorts, so neither DataFusion's optimizer nor the
//! split into stages has to know about them.

mod aggregate;
mod combine;
mod window;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, plan_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::functions_nested::expr_fn::{array_length, range};
use datafusion::logical_expr::{
    Distinct, Expr, FetchType, Filter, Limit, LogicalPlan, LogicalPlanBuilder, Projection, SkipType, Sort, SortExpr,
    Subquery, SubqueryAlias, TableScan, TableType, Unnest, Values, cast, lit,
};
use itertools::Itertools;

use super::tables::Provider;

/// Gives a total order to the plan's result, and to every input whose order decides which rows or values come out.
pub(super) fn in_natural_order(plan: &LogicalPlan) -> Result<LogicalPlan> {
    Orderer::default().visit(plan, true)?.sorted()?.only(plan.schema())
}

#[derive(Clone, Debug)]
struct Key {
    /// The hidden column's name. It is unique in the query, so it can be found under any qualifier.
    name: String,
    ascending: bool,
    nulls_first: bool,
}

/// A rewritten plan, which has the original's columns and the hidden columns of its keys.
struct Ordered {
    plan: LogicalPlan,
    keys: Vec<Key>,
}

impl Ordered {
    fn column(&self, key: &Key) -> Result<Expr> {
        Ok(Expr::Column(self.plan.schema().qualified_field_with_unqualified_name(&key.name)?.into()))
    }

    fn key_columns(&self) -> Result<Vec<Expr>> {
        self.keys.iter().map(|key| self.column(key)).collect()
    }

    fn sort_keys(&self) -> Result<Vec<SortExpr>> {
        self.keys.iter().map(|key| Ok(self.column(key)?.sort(key.ascending, key.nulls_first))).collect()
    }

    fn map(self, build: impl FnOnce(Arc<LogicalPlan>) -> Result<LogicalPlan>) -> Result<Self> {
        Ok(Self { plan: build(Arc::new(self.plan))?, keys: self.keys })
    }

    fn project(self, exprs: Vec<Expr>) -> Result<Self> {
        self.map(|input| Projection::try_new(exprs, input).map(LogicalPlan::Projection))
    }

    fn sorted(self) -> Result<Self> {
        let expr = self.sort_keys()?;
        if expr.is_empty() {
            Ok(self)
        } else {
            self.map(|input| Ok(LogicalPlan::Sort(Sort { expr, input, fetch: None })))
        }
    }

    /// Drops the hidden columns, leaving exactly those of `original`.
    fn only(self, original: &DFSchema) -> Result<LogicalPlan> {
        let is_same = self.plan.schema().columns() == original.columns();
        Ok(if is_same { self.plan } else { self.project(columns_of(original))?.plan })
    }
}

fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

fn ascending(exprs: impl IntoIterator<Item = Expr>) -> Vec<SortExpr> {
    exprs.into_iter().map(|expr| expr.sort(true, true)).collect()
}

#[derive(Default)]
struct Orderer {
    names: usize,
}

impl Orderer {
    fn name(&mut self) -> String {
        self.names += 1;
        format!("$order{}", self.names)
    }

    /// Adds `sorts` as keys, ahead of the input's own.
    fn lead_with(&mut self, input: Ordered, sorts: Vec<SortExpr>) -> Result<Ordered> {
        if sorts.is_empty() {
            return Ok(input);
        }
        let mut exprs = columns_of(input.plan.schema());
        let mut keys = Vec::new();
        for SortExpr { expr, asc, nulls_first } in sorts {
            let name = self.name();
            exprs.push(expr.unalias().alias(&name));
            keys.push(Key { name, ascending: asc, nulls_first });
        }
        keys.extend(input.keys.iter().cloned());
        Ordered { keys, ..input }.project(exprs)
    }

    /// Orders a relation that has no order of its own by all its columns. Rows that still tie are identical.
    fn by_values(&mut self, plan: LogicalPlan, is_needed: bool) -> Result<Ordered> {
        let sorts = if is_needed { ascending(columns_of(plan.schema())) } else { Vec::new() };
        self.lead_with(Ordered { plan, keys: Vec::new() }, sorts)
    }

    /// Rewrites a plan. `is_needed` says whether the caller needs its order; if not, the result has no keys.
    fn visit(&mut self, plan: &LogicalPlan, is_needed: bool) -> Result<Ordered> {
        let plan = plan.clone().map_subqueries(|subquery| self.subquery(subquery).map(Transformed::yes))?.data;
        let mut ordered = match plan {
            LogicalPlan::TableScan(scan) if is_needed => self.scan(scan)?,
            LogicalPlan::Values(values) if is_needed => self.values(values)?,
            LogicalPlan::Projection(projection) => {
                let input = self.visit(&projection.input, is_needed)?;
                let exprs = [projection.expr, input.key_columns()?].concat();
                input.project(exprs)?
            }
            LogicalPlan::Filter(Filter { predicate, input, .. }) => self
                .visit(&input, is_needed)?
                .map(|input| Filter::try_new(predicate, input).map(LogicalPlan::Filter))?,
            LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) => self
                .visit(&input, is_needed)?
                .map(|input| SubqueryAlias::try_new(input, alias).map(LogicalPlan::SubqueryAlias))?,
            LogicalPlan::Subquery(lateral) => self
                .visit(&lateral.subquery, is_needed)?
                .map(|subquery| Ok(LogicalPlan::Subquery(Subquery { subquery, ..lateral })))?,
            // Only record the keys. The sort is added where the order is used.
            LogicalPlan::Sort(Sort { expr, input, fetch: None }) => {
                let input = self.visit(&input, is_needed)?;
                self.lead_with(input, if is_needed { expr } else { Vec::new() })?
            }
            LogicalPlan::Sort(Sort { expr, input, fetch: Some(rows) }) => self.visit(
                &LogicalPlanBuilder::from(LogicalPlan::Sort(Sort { expr, input, fetch: None }))
                    .limit(0, Some(rows))?
                    .build()?,
                is_needed,
            )?,
            LogicalPlan::Limit(Limit { skip, fetch, input }) => {
                self.visit(&input, true)?.sorted()?.map(|input| Ok(LogicalPlan::Limit(Limit { skip, fetch, input })))?
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, is_needed)?,
            LogicalPlan::Distinct(Distinct::On(distinct)) => self.distinct_on(distinct, is_needed)?,
            LogicalPlan::Window(window) => self.window(window, is_needed)?,
            LogicalPlan::Join(join) => self.join(join, is_needed)?,
            LogicalPlan::Union(union) if is_needed => self.union(&union)?,
            LogicalPlan::Unnest(unnest) => self.unnest(unnest, is_needed)?,
            LogicalPlan::EmptyRelation(_) => Ordered { plan, keys: Vec::new() },
            other => {
                let inputs = other
                    .inputs()
                    .into_iter()
                    .map(|input| self.visit(input, false)?.only(input.schema()))
                    .collect::<Result<Vec<_>>>()?;
                let is_same = inputs.iter().eq(other.inputs());
                self.by_values(
                    if is_same { other } else { other.with_new_exprs(other.expressions(), inputs)? },
                    is_needed,
                )?
            }
        };
        ordered.keys.retain(|_| is_needed);
        Ok(ordered)
    }

    /// Rewrites a subquery in an expression. Its result is a set or a single value, so only operators inside it can
    /// need an order.
    fn subquery(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let LogicalPlan::Subquery(subquery) = plan else { return Ok(plan) };
        let inner = match subquery.subquery.as_ref() {
            // A sort here would stop DataFusion from turning `EXISTS (… LIMIT 1)` into a join. The only other limit
            // that it accepts in a correlated subquery is over a single row, which needs no order.
            LogicalPlan::Limit(limit) if !subquery.outer_ref_columns.is_empty() && keeps_a_first_row(limit)? => {
                let input = self.visit(&limit.input, false)?.only(limit.input.schema())?;
                LogicalPlan::Limit(Limit { input: Arc::new(input), ..limit.clone() })
            }
            other => self.visit(other, false)?.only(other.schema())?,
        };
        Ok(LogicalPlan::Subquery(Subquery { subquery: Arc::new(inner), ..subquery }))
    }

    fn scan(&mut self, scan: TableScan) -> Result<Ordered> {
        let provider = source_as_provider(&scan.source)?;
        if let Some((provider, keys)) = provider.downcast_ref::<Provider>().map(Provider::with_order) {
            let original = Arc::clone(&scan.projected_schema);
            let keys =
                keys.into_iter().map(|key| Expr::Column(Column::new(Some(scan.table_name.clone()), key))).collect_vec();
            let plan = LogicalPlanBuilder::scan(scan.table_name, provider_as_source(provider), None)?.build()?;
            let keyed = self.lead_with(Ordered { plan, keys: Vec::new() }, ascending(keys))?;
            let exprs = [columns_of(&original), keyed.key_columns()?].concat();
            return keyed.project(exprs);
        }
        // A series comes from one thread, so number its rows as they come. Its values may descend.
        if ["generate_series", "range"].contains(&scan.table_name.table()) && provider.table_type() == TableType::Base {
            return self.numbered(
                Ordered { plan: LogicalPlan::TableScan(scan), keys: Vec::new() },
                Vec::new(),
                Vec::new(),
            );
        }
        self.by_values(LogicalPlan::TableScan(scan), true)
    }

    fn values(&mut self, Values { schema, mut values }: Values) -> Result<Ordered> {
        let name = self.name();
        (0_i64..).zip(&mut values).for_each(|(number, row)| row.push(lit(number)));
        let key =
            DFSchema::from_unqualified_fields(vec![Field::new(&name, DataType::Int64, false)].into(), <_>::default())?;
        let plan = LogicalPlan::Values(Values { schema: Arc::new(schema.join(&key)?), values });
        Ok(Ordered { plan, keys: vec![Key { name, ascending: true, nulls_first: true }] })
    }

    /// The rows from one input row keep the order of its lists. To get that key, a list of positions is unnested beside
    /// each list.
    fn unnest(&mut self, unnest: Unnest, is_needed: bool) -> Result<Ordered> {
        let mut input = self.visit(&unnest.input, is_needed)?;
        let mut unnested = unnest.exec_columns;
        let mut exprs = columns_of(input.plan.schema());
        for (at, list) in unnest.list_type_columns.iter().filter(|_| is_needed) {
            if list.depth > 1 {
                return plan_err!(
                    "unnest(unnest(…)) has no repeatable order; unnest once in a subquery and again outside, or pass --unordered"
                );
            }
            let name = self.name();
            let length = array_length(Expr::Column(unnest.input.schema().qualified_field(*at).into()));
            exprs.push(range(lit(0_i64), cast(length, DataType::Int64), lit(1_i64)).alias(&name));
            unnested.push(Column::from_name(&name));
            input.keys.push(Key { name, ascending: true, nulls_first: false });
        }
        input.project(exprs)?.map(|input| Unnest::try_new(input, unnested, unnest.options).map(LogicalPlan::Unnest))
    }
}

fn keeps_a_first_row(limit: &Limit) -> Result<bool> {
    Ok(matches!(
        (limit.get_skip_type()?, limit.get_fetch_type()?),
        (SkipType::Literal(0), FetchType::Literal(Some(1..)))
    ))
}
