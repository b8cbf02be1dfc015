//! The *target* of a command: an embedded node over the store at `--data`, or the running node at `--server`.
//!
//! Either way the command gets a [`Client`], so most commands never learn which target they have.

use std::sync::LazyLock;
use std::time::Duration;

use backsight_client::Client;
use backsight_store::{Location, Settings, Sizes, Store};
use clap::Args;
use tokio_util::task::TaskTracker;

use super::security::ClientFlags;
use super::{note, values};
use crate::node::{Limits, Node};
use crate::{Error, Result, machine};

pub(super) const DEFAULT_DATA: &str = "./backsight-data";

/// How long the process waits, as it ends, for failed writes to remove their files.
const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

static WRITES_IN_PROGRESS: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// Waits, for a limited time, until this process's failed or dropped writes have removed the files that they stored.
pub(super) async fn wait_for_clean_up() {
    WRITES_IN_PROGRESS.close();
    drop(tokio::time::timeout(CLEAN_UP_TIME, WRITES_IN_PROGRESS.wait()).await);
}

// The environment variables for `--data` and `--server` are read by `resolve` instead of by clap, so that either flag
// overrides both variables.
#[derive(Args, Clone)]
#[command(next_help_heading = "Where")]
pub(super) struct TargetFlags {
    /// The store: a folder or s3://BUCKET/PREFIX [env: BACKSIGHT_DATA] [default: ./backsight-data]
    #[arg(long, value_name = "DIR")]
    data: Option<String>,
    /// A running node, or several with commas between, in place of --data [env: BACKSIGHT_SERVER]
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "data")]
    server: Option<String>,
    #[command(flatten)]
    client: ClientFlags,
    #[command(flatten)]
    node: NodeFlags,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Node limits (a --server has its own)")]
pub(super) struct NodeFlags {
    /// Memory for the cache [default: a quarter of the machine's]
    #[arg(long, env = "BACKSIGHT_CACHE_SIZE", value_name = "SIZE", value_parser = values::bytes, hide_short_help = true)]
    cache_size: Option<usize>,
    /// Memory for running queries; past it they spill or fail [default: a quarter of the machine's]
    #[arg(long, env = "BACKSIGHT_QUERY_MEMORY", value_name = "SIZE", value_parser = values::bytes, hide_short_help = true)]
    query_memory: Option<usize>,
    /// How long a query may take [default: 10m]
    #[arg(long, env = "BACKSIGHT_QUERY_TIMEOUT", value_name = "TIME", value_parser = values::duration, hide_short_help = true)]
    query_timeout: Option<Duration>,
    /// Disk in TMPDIR that running queries may spill to [default: half of what is free]
    #[arg(long, env = "BACKSIGHT_SPILL_LIMIT", value_name = "SIZE", value_parser = values::bytes, hide_short_help = true)]
    spill_limit: Option<usize>,
    /// Memory for running jobs; past it the largest fails [default: what the cache and queries leave of the machine's]
    #[arg(long, env = "BACKSIGHT_JOB_MEMORY", value_name = "SIZE", value_parser = values::bytes, hide_short_help = true)]
    job_memory: Option<usize>,
    /// How long a job may take [default: no limit]
    #[arg(long, env = "BACKSIGHT_JOB_TIMEOUT", value_name = "TIME", value_parser = values::duration, hide_short_help = true)]
    job_timeout: Option<Duration>,
    /// Queries that run at once [default: 4 a core]
    #[arg(long, env = "BACKSIGHT_MAX_RUNNING", value_name = "N", value_parser = values::at_least_one, hide_short_help = true)]
    max_running: Option<usize>,
    /// Queries, writes or jobs that wait, each, before more are refused [default: 1024]
    #[arg(long, env = "BACKSIGHT_MAX_WAITING", value_name = "N", hide_short_help = true)]
    max_waiting: Option<usize>,
    /// The largest message that a client may send [default: 64MiB]
    #[arg(long, env = "BACKSIGHT_MAX_MESSAGE", value_name = "SIZE", value_parser = values::bytes, hide_short_help = true)]
    max_message: Option<usize>,
}

impl NodeFlags {
    pub(super) fn settings(&self) -> Settings {
        let cache_bytes = self.cache_size.unwrap_or_else(machine::share_of_memory) as u64;
        // A scan of records that are not cached sorts them in four times this, and several may run at once.
        let sort_bytes = (self.query_memory() / 16).clamp(4 << 20, Sizes::default().sort_bytes);
        let sizes = Sizes { cache_bytes, sort_bytes, ..Sizes::default() };
        Settings { sizes, writes_in_progress: WRITES_IN_PROGRESS.clone(), ..Settings::default() }
    }

    pub(super) fn limits(&self) -> Limits {
        let default = Limits::default();
        let query_memory = self.query_memory();
        Limits {
            query_memory,
            spill_bytes: self.spill_limit.map_or(default.spill_bytes, |bytes| bytes as u64),
            job_memory: self.job_memory(query_memory),
            job_time: self.job_timeout,
            query_time: self.query_timeout.unwrap_or(default.query_time),
            running_queries: self.max_running.unwrap_or(default.running_queries),
            waiting_queries: self.max_waiting.unwrap_or(default.waiting_queries),
            message_bytes: self.max_message.unwrap_or(default.message_bytes),
            ..default
        }
    }

    /// The limits of a node inside a command. It runs a job or a query, and never both.
    fn embedded_limits(&self) -> Limits {
        Limits { slow_query: Duration::MAX, job_memory: self.job_memory(0), is_shared: false, ..self.limits() }
    }

    /// Tells the allocator how large the process may grow with these limits, so that freed memory does not take it
    /// further. Half of the overhead is kept as a margin.
    pub(super) fn bound_process(&self, limits: &Limits) {
        let budgets = [self.settings().sizes.cache_bytes, limits.query_memory as u64, limits.job_memory as u64];
        let bound = budgets.into_iter().fold(machine::OVERHEAD_BYTES, u64::saturating_add).min(machine::memory());
        backsight_memory::purge_above(
            usize::try_from(bound.saturating_sub(machine::OVERHEAD_BYTES / 2)).unwrap_or(usize::MAX),
        );
    }

    fn query_memory(&self) -> usize {
        self.query_memory.unwrap_or_else(machine::share_of_memory)
    }

    fn job_memory(&self, query_memory: usize) -> usize {
        let taken = [self.settings().sizes.cache_bytes, query_memory as u64, machine::OVERHEAD_BYTES];
        let spare = taken.into_iter().fold(machine::memory(), u64::saturating_sub);
        self.job_memory.unwrap_or(usize::try_from(spare).unwrap_or(usize::MAX))
    }
}

pub(super) enum Target {
    Data(Location),
    Server(String),
}

/// A client of the target. `store` is set only when the node is embedded.
pub(super) struct Connection {
    pub client: Client,
    store: Option<Store>,
}

impl TargetFlags {
    pub(super) fn resolve(&self) -> Result<Target> {
        let (data, server) = match (&self.data, &self.server) {
            (None, None) => (machine::variable("BACKSIGHT_DATA"), machine::variable("BACKSIGHT_SERVER")),
            (data, server) => (data.clone(), server.clone()),
        };
        match (data, server) {
            (Some(_), Some(_)) => {
                Err(Error::Mistake("BACKSIGHT_DATA and BACKSIGHT_SERVER are both set; pass --data or --server".into()))
            }
            (_, Some(server)) => Ok(Target::Server(server)),
            (data, None) => Ok(Target::Data(data.as_deref().unwrap_or(DEFAULT_DATA).parse()?)),
        }
    }

    pub(super) fn settings(&self) -> Settings {
        self.node.settings()
    }

    /// Connects, and fails if there is no store.
    pub(super) async fn open(&self) -> Result<Connection> {
        self.connect(false).await
    }

    /// Connects, and creates the store if there is none.
    pub(super) async fn open_or_create(&self) -> Result<Connection> {
        self.connect(true).await
    }

    async fn connect(&self, create: bool) -> Result<Connection> {
        let store = match self.resolve()? {
            Target::Server(address) => {
                return Ok(Connection {
                    client: Client::connect_with(&address, self.client.options()?).await?,
                    store: None,
                });
            }
            Target::Data(location) if create => Store::open_or_create(&location, self.node.settings()).await?,
            Target::Data(location) => Store::open(&location, self.node.settings()).await?,
        };
        let limits = self.node.embedded_limits();
        self.node.bound_process(&limits);
        let node = Node::new(store.clone(), "embedded", Vec::new(), limits)?;
        Ok(Connection { client: node.client(), store: Some(store) })
    }
}

impl Connection {
    /// Prints the logseq of a commit, and then runs any upkeep that is due.
    pub(super) async fn committed(self, logseq: u64) -> Result<()> {
        let said = super::say(logseq);
        self.settle().await;
        said
    }

    /// Runs the upkeep that is due after a commit. This is needed only for an embedded node, because a server runs its
    /// upkeep in a background task.
    pub(super) async fn settle(&self) {
        if let Some(store) = &self.store
            && let Err(error) = store.upkeep().run_due().await
        {
            note(format_args!("warning: the commit landed, but upkeep after it failed: {error}"));
        }
    }
}
