//! The commands that inspect and maintain a store: `init`, `log`, `status`, `index`, `compact`, `expire`, `verify` and
//! `upgrade`.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, BooleanArray, StringArray, TimestampMicrosecondArray};
use backsight_output::escape_controls;
use backsight_planner::columns::{batch, numbers};
use backsight_proto::{Commit, CreateIndexRequest, StatusResponse};
use backsight_store::{Settings, ShardCount, Store};
use clap::{Args, Subcommand};
use futures::StreamExt;
use indicatif::BinaryBytes;
use itertools::Itertools;

use super::query_flags::OutputFlags;
use super::target::{Target, TargetFlags};
use super::{note, say};
use crate::{Error, Result, values};

fn texts<'a, T>(items: &'a [T], value: impl Fn(&'a T) -> Option<&'a String>) -> ArrayRef {
    Arc::new(items.iter().map(value).collect::<StringArray>())
}

#[derive(Args)]
pub(super) struct Init {
    /// How many shards. It is fixed from then on, and bounds how many nodes can share a scan
    #[arg(long, value_name = "N", default_value_t = ShardCount::DEFAULT.get())]
    shards: u32,
    #[command(flatten)]
    target: TargetFlags,
}

impl Init {
    pub(super) async fn run(self) -> Result<()> {
        match self.target.resolve()? {
            Target::Data(location) => {
                Store::create(&location, ShardCount::new(self.shards)?, Settings::default()).await?;
                note(format_args!("made a store at {location}, with {} shards", self.shards));
                Ok(())
            }
            Target::Server(address) => {
                self.target.open().await?.client.status().await?;
                Err(Error::Mistake(format!("the node at {address} already has a store; make one with --data")))
            }
        }
    }
}

#[derive(Args)]
pub(super) struct Log {
    /// Only the newest N
    #[arg(short = 'n', long, value_name = "N")]
    last: Option<u64>,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl Log {
    pub(super) async fn run(self) -> Result<()> {
        let rows = |commits: &[Commit]| {
            let times = TimestampMicrosecondArray::from_iter_values(commits.iter().map(|commit| commit.time_micros));
            batch([
                ("logseq", numbers(commits, |commit| commit.logseq)),
                ("committed_at", Arc::new(times.with_timezone("UTC"))),
                ("message", texts(commits, |commit| Some(&commit.message))),
                ("artifacts", numbers(commits, |commit| commit.artifacts)),
                ("edges", numbers(commits, |commit| commit.edges)),
                ("tombstones", numbers(commits, |commit| commit.tombstones)),
            ])
        };
        let connection = self.target.open().await?;
        let mut commits = connection.client.log(self.last).await?.ready_chunks(1024);
        let mut output = self.output.open(rows(&[])?.schema())?;
        while let Some(some) = commits.next().await {
            output.write(&rows(&some.into_iter().collect::<Result<Vec<_>, _>>()?)?)?;
        }
        Ok(output.finish()?)
    }
}

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl Status {
    pub(super) async fn run(self) -> Result<()> {
        let StatusResponse { store_id, logseq, nodes, shards, store_requests, format_version, features } =
            self.target.open().await?.client.status().await?;
        if self.output.wants_rows() {
            return self.output.write(&batch([
                ("shard", numbers(&shards, |shard| shard.shard.into())),
                ("owner", texts(&shards, |shard| Some(&shard.owner))),
                ("artifact_versions", numbers(&shards, |shard| shard.artifact_versions)),
                ("edge_versions", numbers(&shards, |shard| shard.edge_versions)),
                ("segments", numbers(&shards, |shard| shard.segments)),
                ("bytes", numbers(&shards, |shard| shard.bytes)),
            ])?);
        }
        let total = |value: fn(&backsight_proto::ShardStatus) -> u64| shards.iter().map(value).sum::<u64>();
        say(format_args!("store     {store_id}\nsnapshot  {logseq}"))?;
        // A node of the first release reports no format version, which arrives as 0.
        say(format_args!("format    {}", describe_format(format_version.max(1), &features)))?;
        say(format_args!(
            "versions  {} of artifacts, {} of edges",
            total(|shard| shard.artifact_versions),
            total(|shard| shard.edge_versions)
        ))?;
        say(format_args!(
            "segments  {} in {} shards, {}",
            total(|shard| shard.segments),
            shards.len(),
            BinaryBytes(total(|shard| shard.bytes))
        ))?;
        say(format_args!("requests  {store_requests} to the object store, by the node that answered"))?;
        for node in &nodes {
            let owned = shards.iter().filter(|shard| shard.owner == node.address).map(|shard| shard.shard).join(" ");
            let used = BinaryBytes(node.cache_bytes);
            let capacity = BinaryBytes(node.cache_capacity);
            let state = match &node.problem {
                Some(problem) => format!("down: {problem}"),
                None => format!("version {}, cache {used} of {capacity}, shards [{owned}]", node.version),
            };
            say(escape_controls(&format!("node      {}: {state}", node.address)))?;
        }
        Ok(())
    }
}

#[derive(Subcommand)]
pub(super) enum Index {
    /// Create and fill an index in one commit, and print its logseq
    Create {
        /// Its name
        name: String,
        /// The type of the artifacts that it covers: a number or a name
        #[arg(long = "type", value_name = "TYPE")]
        of_type: String,
        /// Its components, like "sym:text,day:date,price:decimal desc". The types are bool, int, uint, decimal, float,
        /// date, timestamp, text, bytes, uuid and enum(a|b|c)
        #[arg(long, value_name = "COMPONENTS")]
        on: String,
        /// Refuse commits that would give two artifacts the same values
        #[arg(long)]
        unique: bool,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// List the indexes
    List {
        #[command(flatten)]
        output: OutputFlags,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// Drop an index in one commit, and print its logseq. Earlier snapshots keep the index
    Drop {
        /// Its name
        name: String,
        #[command(flatten)]
        target: TargetFlags,
    },
}

impl Index {
    pub(super) async fn run(self) -> Result<()> {
        match self {
            Self::Create { name, of_type, on, unique, target } => {
                let connection = target.open_or_create().await?;
                let created =
                    connection.client.create_index(CreateIndexRequest { name, r#type: of_type, on, unique }).await?;
                connection.committed(created.logseq).await
            }
            Self::Drop { name, target } => {
                let connection = target.open().await?;
                let dropped = connection.client.drop_index(&name).await?;
                connection.committed(dropped.logseq).await
            }
            Self::List { output, target } => {
                let indexes = target.open().await?.client.list_indexes().await?;
                output.write(&batch([
                    ("name", texts(&indexes, |index| Some(&index.name))),
                    ("index_id", numbers(&indexes, |index| index.index_id.into())),
                    ("type_tag", numbers(&indexes, |index| index.type_tag.into())),
                    ("type_name", texts(&indexes, |index| index.type_name.as_ref())),
                    ("on", texts(&indexes, |index| Some(&index.on))),
                    ("unique", Arc::new(indexes.iter().map(|index| Some(index.unique)).collect::<BooleanArray>())),
                    ("created", numbers(&indexes, |index| index.created)),
                ])?)
            }
        }
    }
}

#[derive(Args)]
pub(super) struct Compact {
    /// Keep a file that nothing needs for at most this long. With 0 all such space is freed now, and queries and writes
    /// that are under way may fail [default: an hour if a query may be reading it, and a day if a write may claim it]
    #[arg(long, value_name = "TIME", value_parser = values::duration_or_zero)]
    grace: Option<Duration>,
    #[command(flatten)]
    target: TargetFlags,
}

impl Compact {
    pub(super) async fn run(self) -> Result<()> {
        let client = self.target.open().await?.client;
        let done = match self.grace {
            Some(grace) => client.compact_with_grace(grace).await?,
            None => client.compact().await?,
        };
        if done.lacked_room {
            note(
                "warning: the store's disk has no room to merge runs; drop or expire tables, and run `compact --grace 0`",
            );
        }
        say(format_args!(
            "merged {} runs into {} segments, and removed {} files",
            done.runs_merged, done.segments_written, done.files_removed
        ))
    }
}

#[derive(Args)]
pub(super) struct Expire {
    /// The oldest snapshot whose contents are still wanted. Records are kept for ever
    #[arg(long, value_name = "N")]
    before: u64,
    #[command(flatten)]
    target: TargetFlags,
}

impl Expire {
    pub(super) async fn run(self) -> Result<()> {
        let done = self.target.open().await?.client.expire(self.before).await?;
        say(format_args!(
            "contents are kept from snapshot {} on; removed {} files",
            done.expired_before, done.files_removed
        ))?;
        note(
            "files that were given up just now stay for an hour, in case a query is reading them; a later `compact` removes them, and `compact --grace 0` does so now",
        );
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Verify {
    #[command(flatten)]
    target: TargetFlags,
}

impl Verify {
    pub(super) async fn run(self) -> Result<()> {
        let found = self.target.open().await?.client.verify().await?;
        if !found.problems.is_empty() {
            return Err(Error::Fault(format!("the store is damaged:\n  {}", found.problems.join("\n  "))));
        }
        say(format_args!(
            "the store is sound: checked {}, {}",
            super::count(found.objects, "object"),
            BinaryBytes(found.bytes)
        ))
    }
}

#[derive(Args)]
pub(super) struct Upgrade {
    /// The features to turn on [default: all that this release has]
    #[arg(value_name = "FEATURE")]
    features: Vec<String>,
    #[command(flatten)]
    target: TargetFlags,
}

impl Upgrade {
    pub(super) async fn run(self) -> Result<()> {
        let names = self.features.iter().map(String::as_str).collect_vec();
        let connection = self.target.open().await?;
        let done = connection.client.upgrade(&names).await?;
        say(format_args!("the store has format {}", describe_format(done.format_version, &done.features)))
    }
}

fn describe_format(version: u32, features: &[String]) -> String {
    let features = if features.is_empty() { "no features".to_owned() } else { features.join(", ") };
    escape_controls(&format!("version {version}, with {features}")).to_string()
}
