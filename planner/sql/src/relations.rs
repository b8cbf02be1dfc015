//! Resolves what may follow `FROM`: a table, at the query's snapshot or an earlier one, or a table function.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use backsight_functions::{Tables, session};
use backsight_proto::Without;
use backsight_runtime::{QueryError, Resources, Result, refuse};
use backsight_store::{Logseq, Snapshot};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, Spanned, TableFactor, TableVersion};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::tables::{Relation, listings};
use super::{CATALOG, INDEXES, PUBLIC};

#[derive(Debug)]
pub(super) struct Relations {
    pub resources: Arc<Resources>,
    pub snapshot: Snapshot,
    pub without: Option<Without>,
    /// Absent while a statement is only being described.
    pub parameters: Option<Vec<ScalarValue>>,
    pub warnings: Mutex<Vec<String>>,
    /// The names of the columns of each table that has been looked up.
    pub columns: Mutex<BTreeSet<String>>,
}

/// An argument of a table function: its name if it was given one, and its value.
pub(super) type Argument = (Option<String>, ScalarValue);

impl Relations {
    pub(super) fn named(&self, name: &TableReference, snapshot: &Snapshot) -> Result<Arc<dyn TableProvider>> {
        let unknown = || QueryError::NotFound(format!("there is no table `{name}`; SHOW TABLES lists them"));
        let schema = name.schema().unwrap_or(PUBLIC);
        let table = name.table();
        if name.catalog().is_some_and(|catalog| catalog != CATALOG) {
            return Err(unknown());
        }
        if let Some(listing) = listings::named(schema, table, snapshot) {
            return Ok(listing);
        }
        let relation = match schema {
            PUBLIC => Relation::of_name(table, snapshot)?,
            INDEXES => Relation::of_index(table, snapshot)?,
            _ => return Err(unknown()),
        };
        self.columns.lock().extend(relation.columns.fields().iter().map(|field| field.name().clone()));
        Ok(relation.provider(&self.resources, self.without))
    }

    /// The value of an expression that names no column.
    fn constant(&self, expr: ast::Expr, context: &mut dyn RelationPlannerContext) -> Result<ScalarValue> {
        let text = expr.to_string();
        let schema = Arc::new(DFSchema::empty());
        let bind = |expr: Expr| {
            let Expr::Placeholder(parameter) = &expr else { return Ok(Transformed::no(expr)) };
            let number = parameter.id[1..].parse::<usize>().unwrap_or(1);
            let value = self.parameters.as_ref().and_then(|values| values.get(number - 1).cloned());
            Ok(Transformed::yes(Expr::Literal(value.unwrap_or(ScalarValue::Null), None)))
        };
        match session::simplify(context.sql_to_expr(expr, &schema)?.transform_up(bind)?.data, &schema)?.unalias() {
            Expr::Literal(value, _) => Ok(value),
            _ => refuse!("`{text}` must be a constant"),
        }
    }

    /// The snapshot that a logseq or a time stands for. It is never past the query's own.
    pub(super) fn snapshot_of(&self, value: &ScalarValue) -> Result<Snapshot> {
        if value.is_null() && self.parameters.is_none() {
            return Ok(self.snapshot.clone());
        }
        let wanted = if value.data_type().is_integer() {
            DataType::UInt64
        } else {
            DataType::Timestamp(TimeUnit::Microsecond, None)
        };
        match value.cast_to(&wanted).ok().filter(|_| value.data_type().is_integer() || !value.data_type().is_numeric())
        {
            Some(ScalarValue::UInt64(Some(logseq))) => Ok(self.snapshot.at(Logseq(logseq))?),
            Some(ScalarValue::TimestampMicrosecond(Some(micros), _)) => {
                self.warnings.lock().extend(self.snapshot.clock_warning());
                // Block, because DataFusion plans synchronously and resolving an old time may have to read history from
                // the store.
                Ok(tokio::task::block_in_place(|| Handle::current().block_on(self.snapshot.at_time(micros)))?)
            }
            _ => refuse!("a snapshot is a logseq or a time, not {value}"),
        }
    }

    fn plan(&self, relation: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let (name, alias, arguments, version) = match relation {
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                refuse!("TABLESAMPLE is not supported")
            }
            TableFactor::Table { with_ordinality: true, .. } => {
                refuse!("WITH ORDINALITY is not supported; use row_number() OVER ()")
            }
            TableFactor::Table { ref with_hints, ref partitions, .. }
                if !with_hints.is_empty() || !partitions.is_empty() =>
            {
                refuse!("hints and partitions after a table's name are not supported")
            }
            TableFactor::Table { name, alias, args, version, .. } if args.is_some() || version.is_some() => {
                (name, alias, args.map(|arguments| arguments.args), version)
            }
            TableFactor::Function { name, args, alias, .. } => (name, alias, Some(args), None),
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let snapshot = match version {
            None => self.snapshot.clone(),
            Some(
                TableVersion::VersionAsOf(at) | TableVersion::ForSystemTimeAsOf(at) | TableVersion::TimestampAsOf(at),
            ) => self.snapshot_of(&self.constant(at, context)?)?,
            Some(other) => refuse!("`{other}` is not supported; write VERSION AS OF or FOR SYSTEM_TIME AS OF"),
        };
        let name = context.object_name_to_table_reference(name)?;
        let provider = match arguments {
            None => self.named(&name, &snapshot)?,
            Some(given) => {
                let mut arguments = Vec::new();
                for argument in given {
                    let (name, value) = match argument {
                        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => (None, value),
                        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => {
                            (Some(context.normalize_ident(name)), value)
                        }
                        other => refuse!("`{other}` is no argument of a table function"),
                    };
                    arguments.push((name, self.constant(value, context)?));
                }
                self.function(name.table(), arguments, &snapshot)?
            }
        };
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(provider), None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias))))
    }
}

impl Tables for Relations {
    fn table(&self, name: &TableReference) -> datafusion::error::Result<Arc<dyn TableProvider>> {
        Ok(self.named(name, &self.snapshot)?)
    }
}

impl RelationPlanner for Relations {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> datafusion::error::Result<RelationPlanning> {
        let start = match &relation {
            TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => Some(name.span().start),
            _ => None,
        };
        self.plan(relation, context)
            .map_err(|error| start.map_or(error.clone(), |start| error.at_position(start.line, start.column)).into())
    }
}
