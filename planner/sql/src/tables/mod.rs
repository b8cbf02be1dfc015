//! The relations that SQL reads from the store, and how a scan of each becomes a [`Leaf`].

mod index;
pub(super) mod leaf;
pub(super) mod listings;
mod pushdown;
pub(super) mod reads;
mod records;
mod stored;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use backsight_plans::Query;
use backsight_proto::leaf::Source as LeafSource;
use backsight_proto::query_request::Query as Question;
use backsight_proto::{Leaf, LeafOrder, QueryRequest, SortKey, Without};
use backsight_runtime::exec::Exec;
use backsight_runtime::{LeafExec, QueryError, Resources, Result, encode_schema};
use backsight_scan::ROW;
use backsight_scan::catalog::find_table;
use backsight_store::table::Table;
use backsight_store::{Column, Family, Index, Snapshot};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use itertools::Itertools;
use leaf::SqlScan;

#[derive(Clone, Debug)]
enum RelationSource {
    Records {
        family: Family,
        versions: bool,
    },
    Index(Arc<Index>),
    Parts(Arc<Table>),
    /// The result of an execution plan. `can_project` is true if the plan is a single operator that emits records, so
    /// that a projection can be pushed into the plan.
    Query {
        request: QueryRequest,
        can_project: bool,
    },
}

/// Something to select from, at one snapshot.
#[derive(Clone, Debug)]
pub(super) struct Relation {
    source: RelationSource,
    snapshot: Snapshot,
    pub columns: SchemaRef,
}

impl Relation {
    /// Looks up a name among the built-in tables of records, and then among the users' tables.
    pub(super) fn of_name(name: &str, snapshot: &Snapshot) -> Result<Self> {
        let (source, columns) = match records::TABLES.iter().find(|(known, ..)| *known == name) {
            Some(&(_, family, versions)) => {
                (RelationSource::Records { family, versions }, records::columns(family, versions))
            }
            None => {
                let table = find_table(snapshot, name)?;
                (RelationSource::Parts(Arc::new(table.clone())), stored::columns(&table))
            }
        };
        Ok(Self { source, snapshot: snapshot.clone(), columns })
    }

    pub(super) fn of_index(name: &str, snapshot: &Snapshot) -> Result<Self> {
        let other_case = |error| {
            snapshot
                .indexes()
                .filter(|index| index.name.eq_ignore_ascii_case(name))
                .exactly_one()
                .cloned()
                .map_err(|_| error)
        };
        let index = snapshot.index(name, snapshot.logseq()).or_else(other_case).map_err(QueryError::from)?;
        Ok(Self { columns: index::columns(&index), source: RelationSource::Index(index), snapshot: snapshot.clone() })
    }

    pub(super) fn of_query(query: &Query, can_project: bool) -> Self {
        let source = RelationSource::Query { request: query.request.clone(), can_project };
        Self { source, snapshot: query.snapshot.clone(), columns: Arc::clone(&query.schema) }
    }

    pub(super) fn provider(self, resources: &Arc<Resources>, without: Option<Without>) -> Arc<dyn TableProvider> {
        Arc::new(Provider { relation: self, resources: Arc::clone(resources), without })
    }

    /// A hidden column by which each partition of a scan is sorted.
    fn order_column(&self) -> Field {
        match self.source {
            RelationSource::Records { .. } => Column::Position.field(),
            RelationSource::Index(_) => Column::IndexKey.field(),
            RelationSource::Parts(_) | RelationSource::Query { .. } => Field::new(ROW, DataType::Int64, false),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Provider {
    relation: Relation,
    resources: Arc<Resources>,
    without: Option<Without>,
}

impl Provider {
    /// The relation with its hidden order column added, and the names of the columns that give its natural order.
    pub(super) fn with_order(&self) -> (Arc<dyn TableProvider>, Vec<String>) {
        let mut provider = self.clone();
        let hidden = self.relation.order_column();
        let leading = if let RelationSource::Parts(table) = &self.relation.source {
            backsight_klines::leading_order(&table.name)
        } else {
            Vec::new()
        };
        let keys = leading.iter().map(|name| (*name).to_owned()).chain([hidden.name().clone()]).collect();
        provider.relation.columns =
            Arc::new(Schema::new(self.relation.columns.fields().iter().cloned().chain([hidden.into()]).collect_vec()));
        (Arc::new(provider), keys)
    }

    fn leaf(&self, columns: SchemaRef, filters: &[Expr], partitions: usize) -> Result<LeafExec> {
        let Relation { source, snapshot, .. } = &self.relation;
        let filters = if self.without.unwrap_or_default().filters { &[] } else { filters };
        let mut leaf = Leaf {
            position: backsight_runtime::position_message(snapshot.position()),
            snapshot: snapshot.logseq().0,
            without: self.without,
            schema: encode_schema(&columns)?,
            orders: vec![LeafOrder {
                keys: vec![SortKey { column: Some(self.relation.order_column().name().clone()), descending: None }],
            }],
            partitions: snapshot.shards().get(),
            shards: snapshot.shards().iter().map(|shard| shard.0).collect(),
            ..Leaf::default()
        };
        let mut statistics = Statistics::new_unknown(&columns);
        leaf.source = Some(match source {
            RelationSource::Records { family, versions } => {
                statistics.num_rows = Precision::Inexact(snapshot.estimated_rows(*family) as usize);
                LeafSource::Records(records::leaf(*family, *versions, filters))
            }
            RelationSource::Index(index) => {
                statistics.num_rows = Precision::Inexact(snapshot.estimated_rows(Family::Index(index.id)) as usize);
                LeafSource::Index(index::leaf(index, filters, &mut leaf.orders)?)
            }
            RelationSource::Parts(table) => {
                leaf.partitions = partitions as u32;
                let parts;
                (parts, statistics) = stored::leaf(snapshot, table, filters, &columns)?;
                LeafSource::Parts(parts)
            }
            RelationSource::Query { request, can_project } => {
                let mut request = request.clone();
                if let (Some(Question::Plan(plan)), true) = (&mut request.query, can_project) {
                    let wanted = columns.fields().iter().map(|field| field.name().clone()).filter(|name| name != ROW);
                    plan.operators[0].projections = wanted.pad_using(1, |_| Column::Depth.name().to_owned()).collect();
                }
                leaf.partitions = 1;
                LeafSource::Query(request)
            }
        });
        Ok(SqlScan::new(leaf, columns, &self.resources).planned_at(snapshot, statistics).into_exec())
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.relation.columns)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Pushdown only narrows what is read, and DataFusion still checks every filter.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Exec> {
        let columns = datafusion::common::project_schema(&self.relation.columns, projection)?;
        Ok(Arc::new(self.leaf(columns, filters, state.config().target_partitions())?))
    }
}
