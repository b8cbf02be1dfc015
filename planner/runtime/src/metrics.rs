//! The metrics that `--analyze` shows: rows, time and segments, for each step on each node.
//!
//! A [`StepRecorder`] counts one piece of work, and adds its counts to the query's [`StepMetrics`] when dropped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use backsight_proto::StepRun;
use backsight_store::{ReadProgress, ShardId};
use datafusion::physical_plan::metrics::{Count, Label, Metric, MetricValue, MetricsSet};
use itertools::Itertools;
use parking_lot::Mutex;

/// The number of a step in a planned query.
pub type StepId = usize;

type Counter = fn(&mut StepRun) -> &mut u64;

/// The counters of a [`StepRun`], by the names under which they travel as DataFusion metrics.
const COUNTERS: [(&str, Counter); 5] = [
    ("rows", |run| &mut run.rows),
    ("nanos", |run| &mut run.nanos),
    ("segments_read", |run| &mut run.segments_read),
    ("segments_pruned", |run| &mut run.segments_pruned),
    ("segments_cached", |run| &mut run.segments_cached),
];

/// The metrics of one query, by step and node.
#[derive(Debug, Default)]
pub struct StepMetrics(Mutex<BTreeMap<(StepId, String), StepRun>>);

impl StepMetrics {
    /// Adds one partition's metrics. Partitions run in parallel, so counts are summed and the longest time is kept.
    pub fn add(&self, step: StepId, part: StepRun) {
        let mut runs = self.0.lock();
        let run =
            runs.entry((step, part.node.clone())).or_insert_with(|| StepRun { node: part.node, ..StepRun::default() });
        run.shards = run.shards.iter().chain(&part.shards).copied().sorted().dedup().collect();
        run.nanos = run.nanos.max(part.nanos);
        run.rows += part.rows;
        run.segments_read += part.segments_read;
        run.segments_pruned += part.segments_pruned;
        run.segments_cached += part.segments_cached;
    }

    /// What a step did on each node.
    pub fn of(&self, step: StepId) -> Vec<StepRun> {
        self.0.lock().iter().filter(|((measured, _), _)| *measured == step).map(|(_, run)| run.clone()).collect()
    }

    /// The counters whose names pass `is_wanted`, in the form in which DataFusion sends them to the coordinator.
    pub fn to_metrics(&self, is_wanted: impl Fn(&str) -> bool) -> MetricsSet {
        let mut metrics = MetricsSet::new();
        for ((step, node), run) in self.0.lock().iter_mut() {
            let labels = [("step", step.to_string()), ("node", node.clone()), ("shards", run.shards.iter().join(" "))];
            for (name, counter) in COUNTERS.iter().copied().filter(|(name, _)| is_wanted(name)) {
                let count = Count::new();
                count.add(*counter(run) as usize);
                let labels = labels.iter().map(|(name, value)| Label::new(*name, value.clone())).collect();
                metrics.push(Arc::new(Metric::new_with_labels(
                    MetricValue::Count { name: name.into(), count },
                    None,
                    labels,
                )));
            }
        }
        metrics
    }

    /// Adds counters that another node made with [`to_metrics`](Self::to_metrics).
    pub fn add_metrics(&self, metrics: &MetricsSet) {
        for metric in metrics.iter() {
            let label = |name| metric.labels().iter().find(|label| label.name() == name).map_or("", Label::value);
            let counter = COUNTERS.iter().find(|(name, _)| *name == metric.value().name());
            if let (Ok(step), Some((_, counter))) = (label("step").parse(), counter) {
                let shards = label("shards").split(' ').filter_map(|shard| shard.parse().ok()).collect();
                let mut part = StepRun { node: label("node").to_owned(), shards, ..StepRun::default() };
                *counter(&mut part) = metric.value().as_usize() as u64;
                self.add(step, part);
            }
        }
    }
}

/// Measures one piece of a step's work on this node, and reports the counts when dropped.
pub struct StepRecorder {
    /// The rows produced so far.
    pub rows: u64,
    /// The store's counters for this work. Dropping the recorder cancels the work, which stops a read whose result is
    /// not needed.
    pub work: Arc<ReadProgress>,
    report: Option<(Arc<StepMetrics>, StepId, StepRun)>,
    began: Instant,
}

impl StepRecorder {
    /// Creates a recorder whose counts are not added to any query's metrics. The caller reads them with `counts`.
    pub fn unreported() -> Self {
        Self::new(None, 0, "", &[])
    }

    /// A recorder that reports to `metrics`, which is present if the query is being analysed.
    pub fn new(metrics: Option<&Arc<StepMetrics>>, step: StepId, node: &str, shards: &[ShardId]) -> Self {
        let run = || StepRun {
            node: node.to_owned(),
            shards: shards.iter().map(|shard| shard.0).collect(),
            ..<_>::default()
        };
        let report = metrics.map(|metrics| (Arc::clone(metrics), step, run()));
        Self { rows: 0, work: Arc::default(), report, began: Instant::now() }
    }

    /// The counts so far, with no node or shards.
    pub fn counts(&self) -> StepRun {
        StepRun {
            rows: self.rows,
            nanos: self.began.elapsed().as_nanos() as u64,
            segments_read: self.work.segments_read(),
            segments_pruned: self.work.segments_pruned(),
            segments_cached: self.work.segments_cached(),
            ..StepRun::default()
        }
    }
}

impl Drop for StepRecorder {
    fn drop(&mut self) {
        self.work.cancel();
        if let Some((metrics, step, StepRun { node, shards, .. })) = self.report.take() {
            metrics.add(step, StepRun { node, shards, ..self.counts() });
        }
    }
}
