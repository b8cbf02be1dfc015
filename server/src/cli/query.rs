//! The query commands other than `sql`: `plan`, `trace`, `diff` and `get`.

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use backsight_lineage::picture::{Reach, Side};
use backsight_output::RawOutput;
use backsight_output::tree::Tree;
use backsight_proto::json::{parse_plan, plan_to_json};
use backsight_proto::limits::PLAN_BYTES;
use backsight_proto::query_request::Query;
use backsight_proto::{self as proto, Constraints, Direction, Operator, OperatorType, Plan, SnapshotRef, TypeRef};
use clap::{Args, ValueEnum};
use futures::TryStreamExt;
use prost::Message;

use super::picture::PictureFormat;
use super::query_flags::{QueryFlags, footer, formats};
use super::target::TargetFlags;
use super::{document, say, values};
use crate::lineage::PictureRequest;
use crate::{Error, Result};

#[derive(Clone, Copy, ValueEnum)]
enum PlanForm {
    Json,
    Protobuf,
}

#[derive(Args)]
pub(super) struct RunPlan {
    /// The plan, as JSON or protobuf; - is standard input
    file: PathBuf,
    /// Print the plan in this form instead of running it
    #[arg(long, value_name = "FORM")]
    convert: Option<PlanForm>,
    #[command(flatten)]
    flags: QueryFlags,
}

impl RunPlan {
    pub(super) async fn run(self) -> Result<()> {
        let plan = read_plan(&self.file).map_err(|problem| Error::mistake(self.file.display(), problem))?;
        match self.convert {
            None => self.flags.run(Query::Plan(plan)).await,
            Some(PlanForm::Json) => say(plan_to_json(&plan).trim_end()),
            Some(PlanForm::Protobuf) => {
                Ok(io::stdout().write_all(&plan.encode_to_vec()).and_then(|()| io::stdout().flush())?)
            }
        }
    }
}

fn read_plan(path: &Path) -> Result<Plan, String> {
    let bytes = document::read(path, PLAN_BYTES)?;
    // Every protobuf plan holds the byte 0x08, the tag of its version field. JSON in UTF-8 never does.
    if document::is_utf16(&bytes) || !bytes.contains(&0x08) {
        return parse_plan(&document::text(&bytes)?).map_err(|error| error.to_string());
    }
    match Plan::decode(bytes.as_slice()) {
        // The decoder silently skips unknown fields, so a plan that had any encodes to fewer bytes.
        Ok(plan) if plan.encoded_len() < bytes.len() => {
            Err("it has protobuf fields that this Backsight does not know".into())
        }
        decoded => decoded.map_err(|error| format!("it is neither JSON nor a protobuf plan: {error}")),
    }
}

#[derive(Args)]
#[command(mut_arg("format", |flag| flag.value_parser(formats(&PictureFormat::NAMES))))]
pub(super) struct Trace {
    /// The node to start from
    id: String,
    /// Follow edges backwards, to what it came from
    #[arg(long, group = "direction")]
    up: bool,
    /// Follow edges forwards, to what came of it (the default)
    #[arg(long, group = "direction")]
    down: bool,
    /// Follow edges both ways
    #[arg(long, group = "direction")]
    both: bool,
    /// Go at most this many edges away
    #[arg(long, value_name = "N")]
    depth: Option<NonZeroU64>,
    /// Follow only edges of this type, a number or a name. Repeat it for several
    #[arg(long, value_name = "TYPE")]
    edge_type: Vec<String>,
    /// In a picture (--format dot or svg), mark what was added, removed and changed after this snapshot
    #[arg(long, value_name = "N|TIME", value_parser = values::snapshot)]
    since: Option<SnapshotRef>,
    #[command(flatten)]
    flags: QueryFlags,
}

impl Trace {
    pub(super) async fn run(self) -> Result<()> {
        let (direction, reach) = if self.up {
            (Direction::To, Reach::One(Side::Up))
        } else if self.both {
            (Direction::Both, Reach::Connected)
        } else {
            (Direction::From, Reach::One(Side::Down))
        };
        let depth = self.depth.map(NonZeroU64::get);
        if let Some(picture_format) = self.flags.output.picture_format() {
            let request = PictureRequest { id: &self.id, reach, depth, edge_types: &self.edge_type };
            return picture_format.run(&request, self.since, &self.flags).await;
        }
        if self.since.is_some() {
            return Err(Error::Mistake("--since marks a picture; pass --format dot or svg, or use `diff`".into()));
        }
        let columns = ["logseq", "depth", "node_id", "from_node", "edge_type", "type_name", "to_node", "role", "attrs"];
        let traversal = Operator {
            op_id: Some(1),
            op_type: OperatorType::TgkTraversal.into(),
            start: vec![self.id.clone()],
            traversal_depth: depth,
            direction: direction.into(),
            constraints: Some(Constraints {
                edge_type: self.edge_type.iter().map(TypeRef::name).collect(),
                ..<_>::default()
            }),
            projections: columns.map(str::to_owned).into(),
            ..Operator::default()
        };
        let query = Query::Plan(Plan { plan_version: Some(1), operators: vec![traversal], ..Plan::default() });
        let flags = &self.flags;
        if flags.wants_rows() || flags.explain || flags.analyze || !io::stdout().is_terminal() {
            return flags.run(query).await;
        }
        let connection = flags.target.open().await?;
        let mut tree = Tree::new(&self.id);
        let mut answer = connection.client.query(flags.request(query)).await?;
        while let Some(batch) = answer.next_batch().await? {
            tree.push(&batch)?;
        }
        tree.render(&mut io::stdout())?;
        footer(&answer);
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Diff {
    /// The earlier snapshot: a logseq or a time
    #[arg(value_name = "A", value_parser = values::snapshot)]
    older: SnapshotRef,
    /// The later snapshot [default: --snapshot, or the newest]
    #[arg(value_name = "B", value_parser = values::snapshot)]
    newer: Option<SnapshotRef>,
    #[command(flatten)]
    flags: QueryFlags,
}

impl Diff {
    pub(super) async fn run(self) -> Result<()> {
        self.flags.run(Query::Diff(proto::Diff { older: Some(self.older), newer: self.newer })).await
    }
}

#[derive(Args)]
pub(super) struct Get {
    /// The artifact
    id: String,
    /// A logseq, or a time, which means the last commit at or before it [default: the newest]
    #[arg(long, value_name = "N|TIME", value_parser = values::snapshot)]
    snapshot: Option<SnapshotRef>,
    /// Write to this file, which appears only once it is whole
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    target: TargetFlags,
}

impl Get {
    pub(super) async fn run(self) -> Result<()> {
        let connection = self.target.open().await?;
        let mut pieces = connection.client.get(&self.id, self.snapshot).await?;
        let mut output = RawOutput::open(self.output.as_deref())?;
        while let Some(piece) = pieces.try_next().await? {
            output.write(&piece)?;
        }
        Ok(output.finish()?)
    }
}
