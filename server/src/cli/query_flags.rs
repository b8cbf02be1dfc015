//! The flags that all query commands share, and the code that runs a query and writes its result and its receipt.

use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use backsight_client::{Answer, Client};
use backsight_output::{Digest, Format, Output, RawOutput};
use backsight_proto::query_request::Query;
use backsight_proto::{QueryRequest, SnapshotRef, Without};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};

use super::picture::PictureFormat;
use super::receipt::Receipt;
use super::target::TargetFlags;
use super::{explain, note, say};
use crate::{Result, values};

/// What `--format` names.
#[derive(Clone, Copy)]
pub(super) enum OutputFormat {
    Rows(Format),
    Picture(PictureFormat),
}

/// The parser of `--format`. It accepts every format of rows, and the picture formats named in `pictures`.
pub(super) fn formats(pictures: &[&'static str]) -> impl TypedValueParser<Value = OutputFormat> + use<> {
    let form = |name: String| {
        PictureFormat::named(&name)
            .map_or_else(|| name.parse().map(OutputFormat::Rows), |to| Ok(OutputFormat::Picture(to)))
    };
    PossibleValuesParser::new([&Format::ALL.map(Format::name), pictures].concat()).try_map(form)
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
    /// [default: by the extension of --output; else table on a terminal, and csv in a pipe]
    #[arg(long, value_parser = formats(&[]))]
    format: Option<OutputFormat>,
    /// Write to this file, which appears only once it is whole
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl OutputFlags {
    /// Whether `--format` or `--output` was given. If so, a command that normally prints a summary or a tree writes
    /// rows instead.
    pub(super) fn wants_rows(&self) -> bool {
        self.format.is_some() || self.output.is_some()
    }

    /// The picture format that `--format` or the extension of `--output` asks for, if any.
    pub(super) fn picture_format(&self) -> Option<PictureFormat> {
        match self.format {
            Some(OutputFormat::Picture(picture_format)) => Some(picture_format),
            Some(OutputFormat::Rows(_)) => None,
            None => PictureFormat::of_extension(self.path()?),
        }
    }

    pub(super) fn path(&self) -> Option<&Path> {
        self.output.as_deref()
    }

    pub(super) fn open(&self, schema: SchemaRef) -> Result<Output> {
        let format = if let Some(OutputFormat::Rows(format)) = self.format { Some(format) } else { None };
        Ok(Output::open(Format::choose(format, self.path())?, self.path(), schema)?)
    }

    pub(super) fn write(&self, batch: &RecordBatch) -> Result<()> {
        let mut output = self.open(batch.schema())?;
        output.write(batch)?;
        Ok(output.finish()?)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Acceleration {
    Simd,
    Filters,
    Cache,
    Rewrites,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Query")]
pub(super) struct QueryFlags {
    /// A logseq, or a time, which means the last commit at or before it. A date alone is its start, in UTC [default: the newest]
    #[arg(long, value_name = "N|TIME", value_parser = values::snapshot)]
    pub snapshot: Option<SnapshotRef>,
    /// Return at most this many rows, and print a cursor if there are more
    #[arg(long, value_name = "N")]
    page_size: Option<NonZeroU64>,
    /// Go on from the page that printed this cursor
    #[arg(long)]
    cursor: Option<String>,
    /// Print the plan after rewrites, and where each part runs
    #[arg(long)]
    pub explain: bool,
    /// Run the query, and print what each part did on each node
    #[arg(long)]
    pub analyze: bool,
    /// Write a receipt, with which `backsight replay` can prove the result later
    #[arg(long, value_name = "FILE", conflicts_with_all = ["explain", "analyze"])]
    pub receipt: Option<PathBuf>,
    /// Switch accelerations off. No answer changes
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    without: Vec<Acceleration>,
    #[command(flatten)]
    pub output: OutputFlags,
    #[command(flatten)]
    pub target: TargetFlags,
}

impl QueryFlags {
    /// Whether any flag requires the result as rows: an output format or file, paging, or a receipt.
    pub(super) fn wants_rows(&self) -> bool {
        self.output.wants_rows() || self.page_size.is_some() || self.cursor.is_some() || self.receipt.is_some()
    }

    /// The first flag given that applies only to rows, and so not to a picture.
    pub(super) fn only_for_rows(&self) -> Option<&'static str> {
        let flags = [
            ("--page-size", self.page_size.is_some()),
            ("--cursor", self.cursor.is_some()),
            ("--explain", self.explain),
            ("--analyze", self.analyze),
            ("--receipt", self.receipt.is_some()),
            ("--without", !self.without.is_empty()),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    /// Whether any flag was given that makes sense only for a single result, such as `--output` or `--cursor`.
    pub(super) fn is_for_one_result(&self) -> bool {
        self.output.output.is_some() || self.page_size.is_some() || self.cursor.is_some() || self.receipt.is_some()
    }

    /// A copy without the flags that make sense only for a single result. A script uses the copy for every statement
    /// but the last.
    pub(super) fn for_any_result(&self) -> Self {
        let format = self.output.format.filter(|_| self.output.output.is_none());
        Self {
            page_size: None,
            cursor: None,
            receipt: None,
            output: OutputFlags { format, output: None },
            ..self.clone()
        }
    }

    pub(super) fn request(&self, query: Query) -> QueryRequest {
        let [simd, filters, cache, rewrites] =
            [Acceleration::Simd, Acceleration::Filters, Acceleration::Cache, Acceleration::Rewrites]
                .map(|acceleration| self.without.contains(&acceleration));
        QueryRequest {
            query: Some(query),
            snapshot: self.snapshot,
            without: Some(Without { simd, filters, cache, rewrites }),
            page_size: self.page_size.map(NonZeroU64::get),
            cursor: self.cursor.clone(),
        }
    }

    /// Runs a plan or a diff, or explains it.
    pub(super) async fn run(&self, query: Query) -> Result<()> {
        let connection = self.target.open().await?;
        let request = self.request(query);
        if !self.explain && !self.analyze {
            return self.write(&connection.client, request).await.map(|answer| footer(&answer));
        }
        let explained = connection.client.explain(request, self.analyze).await?;
        match self.output.wants_rows() {
            true => self.output.write(&explain::rows(&explained.steps)?)?,
            false => say(explain::tree(&explained.steps))?,
        }
        let header = explained.header.unwrap_or_default();
        note_snapshot(header.snapshot, &header.warnings);
        Ok(())
    }

    /// Writes the rows, and then the receipt. Returns the answer, read to its end.
    pub(super) async fn write(&self, client: &Client, request: QueryRequest) -> Result<Answer> {
        // Open the receipt's file first, so that an unwritable path fails before the query runs.
        let receipt = self.receipt.as_deref().map(|path| RawOutput::open(Some(path))).transpose()?;
        let mut answer = client.query(request.clone()).await?;
        let mut output = self.output.open(answer.schema())?;
        let mut digest = Digest::new(answer.schema());
        while let Some(batch) = answer.next_batch().await? {
            output.write(&batch)?;
            if receipt.is_some() {
                digest.update(&batch)?;
            }
        }
        output.finish()?;
        if let Some(mut file) = receipt {
            file.write(Receipt::new(request, &answer, digest)?.to_json()?.as_bytes())?;
            file.finish()?;
        }
        Ok(answer)
    }
}

pub(super) fn note_snapshot(snapshot: u64, warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    note(format_args!("snapshot: {snapshot}"));
}

/// Prints a result's warnings, snapshot and cursor to standard error.
pub(super) fn footer(answer: &Answer) {
    note_snapshot(answer.snapshot(), answer.warnings());
    answer.cursor().into_iter().for_each(|cursor| note(format_args!("cursor: {cursor}")));
}
