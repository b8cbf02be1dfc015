//! The leaf of a SQL query's physical plan: a scan that is wholly described by a protobuf message, so any node can run
//! it.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use backsight_plans::Query;
use backsight_proto::leaf::Source;
use backsight_proto::{self as proto, LeafOrder, QueryRequest, SortKey};
use backsight_runtime::exec::{self, Batches};
use backsight_runtime::{
    Leaf, LeafExec, LeafKind, Resources, StepMetrics, StepRecorder, check_position, decode_schema,
};
use backsight_scan::ROW;
use backsight_scan::records::accelerations;
use backsight_store::{Logseq, Reader, ShardId, Snapshot};
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::metrics::MetricsSet;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use prost::Message;

use super::{index, records, stored};

#[derive(Clone)]
pub(crate) struct SqlScan {
    pub message: Arc<proto::Leaf>,
    schema: SchemaRef,
    statistics: Option<Arc<Statistics>>,
    resources: Arc<Resources>,
    /// The snapshot to read. `None` if the scan was received from another node, in which case the snapshot is looked up
    /// when the scan starts.
    snapshot: Option<Snapshot>,
    metrics: Arc<StepMetrics>,
}

/// Decodes a scan that another node has sent.
pub fn decode_scan(bytes: &[u8], resources: &Arc<Resources>) -> Result<LeafExec> {
    let message = proto::Leaf::decode(bytes).map_err(|error| internal_datafusion_err!("{error}"))?;
    let schema = decode_schema(&message.schema)?;
    Ok(SqlScan::new(message, schema, resources).into_exec())
}

impl SqlScan {
    pub(crate) fn new(message: proto::Leaf, schema: SchemaRef, resources: &Arc<Resources>) -> Self {
        Self {
            message: Arc::new(message),
            schema,
            statistics: None,
            resources: Arc::clone(resources),
            snapshot: None,
            metrics: Arc::default(),
        }
    }

    /// Attaches the snapshot and the statistics. Only the node that plans the query has them, as they are not sent with
    /// the scan.
    pub(crate) fn planned_at(self, snapshot: &Snapshot, statistics: Statistics) -> Self {
        Self { snapshot: Some(snapshot.clone()), statistics: Some(Arc::new(statistics)), ..self }
    }

    pub(crate) fn into_exec(self) -> LeafExec {
        let sort = |key: &SortKey| {
            let options = SortOptions::new(key.descending(), !key.descending());
            Some(PhysicalSortExpr::new(col(key.column(), &self.schema).ok()?, options))
        };
        let orders = self.message.orders.iter().map(|order| order.keys.iter().map_while(sort).collect_vec());
        let orders = orders.filter(|order| !order.is_empty()).collect();
        let schema = Arc::clone(&self.schema);
        let partitions = self.message.partitions as usize;
        LeafExec::sorted(self, schema, partitions, orders)
    }

    /// The same scan of only some shards.
    pub(crate) fn of_shards(&self, shards: Vec<u32>) -> LeafExec {
        self.with_message(proto::Leaf { shards, ..proto::Leaf::clone(&self.message) })
    }

    fn with_message(&self, message: proto::Leaf) -> LeafExec {
        Self { message: Arc::new(message), metrics: Arc::default(), ..self.clone() }.into_exec()
    }

    async fn read(self, partition: usize) -> backsight_runtime::Result<Batches> {
        let Self { message, schema, resources, .. } = &self;
        let snapshot = match &self.snapshot {
            Some(snapshot) => snapshot.clone(),
            None => {
                check_position(&resources.store, message.position.as_ref()).await?;
                resources.store.snapshot(Logseq(message.snapshot)).await?
            }
        };
        let recorder = StepRecorder::new(Some(&self.metrics), 0, "", &[]);
        // Records and indexes have a partition for each shard.
        let shard = ShardId(partition as u32);
        let is_read = message.shards.contains(&shard.0);
        let reader = || Reader::new(snapshot.clone(), accelerations(message.without));
        match &message.source {
            Some(Source::Records(source)) if is_read => records::read(source, &reader(), shard, schema, recorder),
            Some(Source::Index(source)) if is_read => index::read(source, &reader(), shard, schema, recorder),
            Some(Source::Parts(source)) => stored::read(message, source, &snapshot, partition, schema, recorder),
            Some(Source::Query(request)) => numbered_rows(resources, &snapshot, request.clone(), Arc::clone(schema)),
            _ => Ok(stream::empty().boxed()),
        }
    }
}

/// Runs an execution plan, and numbers its rows from 0 in the column [`ROW`].
fn numbered_rows(
    resources: &Arc<Resources>,
    snapshot: &Snapshot,
    request: QueryRequest,
    schema: SchemaRef,
) -> backsight_runtime::Result<Batches> {
    let query = Arc::new(Query::unpaged(snapshot, request)?);
    let rows = query.rows(resources);
    let mut sent = 0;
    let number = move |batch: backsight_runtime::Result<RecordBatch>| {
        let batch = query.visible(&batch?)?;
        let first = sent;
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
    Ok(rows.map(number).boxed())
}

impl Leaf for SqlScan {
    fn name(&self) -> &'static str {
        "LeafExec"
    }

    fn open(&self, partition: usize, _: &Arc<TaskContext>) -> Result<Batches> {
        Ok(stream::once(self.clone().read(partition)).err_into::<DataFusionError>().try_flatten().boxed())
    }

    fn details(&self) -> Option<String> {
        let source = match &self.message.source {
            Some(Source::Records(records)) => {
                records.source().as_str_name().trim_start_matches("SOURCE_").to_lowercase()
            }
            Some(Source::Index(index)) => {
                format!("a range of index {}{}", index.name, if index.backward { " backwards" } else { "" })
            }
            Some(Source::Parts(parts)) => format!("{} parts of {}", parts.numbers.len(), parts.table),
            Some(Source::Query(_)) | None => "an execution plan".to_owned(),
        };
        let shards = self.message.shards.iter().join(", ");
        let columns = self.schema.fields().iter().map(|field| field.name()).join(", ");
        Some(format!("{source} at {}, shards=[{shards}], columns=[{columns}]", self.message.snapshot))
    }

    fn encode(&self) -> Option<(LeafKind, Vec<u8>)> {
        Some((LeafKind::SqlScan, self.message.encode_to_vec()))
    }

    fn statistics(&self) -> Option<Arc<Statistics>> {
        self.statistics.clone()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.to_metrics(|name| name.starts_with("segments")))
    }

    /// Returns the same scan in reverse order, or `None` unless it scans an index. Nothing else can be read backwards.
    fn reversed(&self) -> Result<Option<LeafExec>> {
        let mut message = proto::Leaf::clone(&self.message);
        let Some(Source::Index(index)) = &mut message.source else { return Ok(None) };
        index.backward = !index.backward;
        for LeafOrder { keys } in &mut message.orders {
            keys.iter_mut().for_each(|key| key.descending = Some(!key.descending()));
        }
        Ok(Some(self.with_message(message)))
    }
}
