//! The one leaf of a SQL query's physical plan. It is a [`Leaf`] message, so any node can run it.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use backsight_proto::leaf::Source;
use backsight_proto::{Leaf, LeafOrder, QueryRequest, SortKey};
use backsight_store::{Logseq, Reader, ShardId, Snapshot};
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream, SortOrderPushdownResult,
    StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::{index, parts, records};
use crate::QueryError;
use crate::answer::Rows;
use crate::engine::Services;
use crate::measure::{Measures, Meter};
use crate::operators::exec::{self, Batches, Exec};
use crate::parts::ROW;
use crate::query::{Query, accelerations};

#[derive(Clone, Debug)]
pub(crate) struct LeafExec {
    pub leaf: Arc<Leaf>,
    properties: Arc<PlanProperties>,
    statistics: Arc<Statistics>,
    services: Arc<Services>,
    /// Absent on a node that was sent the leaf, and has yet to find its snapshot.
    snapshot: Option<Snapshot>,
    measures: Arc<Measures>,
}

impl LeafExec {
    pub(crate) fn new(
        leaf: Leaf,
        schema: SchemaRef,
        statistics: Statistics,
        services: &Arc<Services>,
        snapshot: Option<Snapshot>,
    ) -> Result<Self> {
        let sort = |key: &SortKey| {
            Some(PhysicalSortExpr::new(
                col(key.column(), &schema).ok()?,
                SortOptions::new(key.descending(), !key.descending()),
            ))
        };
        let orders = leaf
            .orders
            .iter()
            .map(|order| order.keys.iter().map_while(sort).collect_vec())
            .filter(|order| !order.is_empty());
        let equivalences = EquivalenceProperties::new_with_orderings(Arc::clone(&schema), orders.collect_vec());
        let properties = PlanProperties::clone(&exec::properties(schema, leaf.partitions.max(1) as usize))
            .with_eq_properties(equivalences);
        let (leaf, properties, statistics) = (Arc::new(leaf), Arc::new(properties), Arc::new(statistics));
        Ok(Self { leaf, properties, statistics, services: Arc::clone(services), snapshot, measures: Arc::default() })
    }

    /// The same scan of only some shards.
    pub(crate) fn of_shards(&self, shards: Vec<u32>) -> Self {
        Self { leaf: Arc::new(Leaf { shards, ..Leaf::clone(&self.leaf) }), measures: Arc::default(), ..self.clone() }
    }

    async fn open(self, partition: usize) -> crate::Result<Batches> {
        let (leaf, schema, shard) = (&self.leaf, self.schema(), ShardId(partition as u32));
        let snapshot = match &self.snapshot {
            Some(snapshot) => snapshot.clone(),
            None => {
                crate::check_position(&self.services.store, leaf.position.as_ref()).await?;
                self.services.store.snapshot(Logseq(leaf.snapshot)).await?
            }
        };
        let reader = || Reader::new(snapshot.clone(), accelerations(leaf.without));
        let (meter, is_read) = (Meter::new(Some(&self.measures), 0, "", &[]), leaf.shards.contains(&shard.0));
        match &leaf.source {
            Some(Source::Records(source)) if is_read => records::read(source, &reader(), shard, &schema, meter),
            Some(Source::Index(source)) if is_read => index::read(source, &reader(), shard, &schema, meter),
            Some(Source::Parts(source)) => parts::read(leaf, source, &snapshot, partition, &schema, meter),
            Some(Source::Query(request)) => numbered_rows(&self.services, &snapshot, request.clone(), schema),
            _ => Ok(stream::empty().boxed()),
        }
    }
}

fn numbered_rows(
    services: &Arc<Services>,
    snapshot: &Snapshot,
    request: QueryRequest,
    schema: SchemaRef,
) -> crate::Result<Batches> {
    let mut sent = 0;
    let number = move |batch: crate::Result<RecordBatch>| {
        let (batch, first) = (batch?, sent);
        sent += batch.num_rows() as i64;
        let column = |name: &String| -> ArrayRef {
            if name == ROW {
                Arc::new(Int64Array::from_iter_values(first..sent))
            } else {
                Arc::clone(&batch[name.as_str()])
            }
        };
        exec::batch_of(&schema, schema.fields().iter().map(|field| column(field.name())).collect(), batch.num_rows())
    };
    Ok(Rows::of_plan(services, Arc::new(Query::unpaged(snapshot, request)?)).into_stream().map(number).boxed())
}

impl ExecutionPlan for LeafExec {
    fn name(&self) -> &str {
        "LeafExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Exec> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Exec>) -> Result<Exec> {
        Ok(self)
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], arguments: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(if arguments.partition().is_some() {
            Arc::new(Statistics::new_unknown(&self.schema()))
        } else {
            Arc::clone(&self.statistics)
        })
    }

    /// An index can be read backwards. Ties then come reversed too, so the sort stays, but with a limit it stops early.
    fn try_pushdown_sort(&self, order: &[PhysicalSortExpr]) -> Result<SortOrderPushdownResult<Exec>> {
        let mut leaf = Leaf::clone(&self.leaf);
        let Some(Source::Index(index)) = &mut leaf.source else { return Ok(SortOrderPushdownResult::Unsupported) };
        index.backward = !index.backward;
        for LeafOrder { keys } in &mut leaf.orders {
            keys.iter_mut().for_each(|key| key.descending = Some(!key.descending()));
        }
        let reversed =
            Self::new(leaf, self.schema(), Statistics::clone(&self.statistics), &self.services, self.snapshot.clone())?;
        Ok(match reversed.properties.eq_properties.ordering_satisfy(order.iter().take(1).cloned())? {
            true => SortOrderPushdownResult::Inexact { inner: Arc::new(reversed) },
            false => SortOrderPushdownResult::Unsupported,
        })
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // This may be on another node, from which only text comes back.
        let for_the_wire = |error: DataFusionError| DataFusionError::Execution(QueryError::from(error).to_wire());
        let batches = stream::once(self.clone().open(partition))
            .err_into::<DataFusionError>()
            .try_flatten()
            .map_err(for_the_wire);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.measures.to_metrics(|name| name.starts_with("segments")))
    }
}

impl DisplayAs for LeafExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let source = match &self.leaf.source {
            Some(Source::Records(records)) => {
                records.source().as_str_name().trim_start_matches("SOURCE_").to_lowercase()
            }
            Some(Source::Index(index)) => {
                format!("a range of index {}{}", index.name, if index.backward { " backwards" } else { "" })
            }
            Some(Source::Parts(parts)) => format!("{} parts of {}", parts.numbers.len(), parts.table),
            Some(Source::Query(_)) | None => "an execution plan".to_owned(),
        };
        let columns = self.schema().fields().iter().map(|field| field.name()).join(", ");
        write!(
            formatter,
            "LeafExec: {source} at {}, shards={:?}, columns=[{columns}]",
            self.leaf.snapshot, self.leaf.shards
        )
    }
}
