//! Reports the packer's progress and failures, to a terminal or to a node's log.

use backsight_agg::{Dataset, Failure, PackerHooks, PollReport};
use backsight_output::escape_controls;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::cli::{count, note};
use crate::node::Node;

/// The most failed slices of one dataset that `--once` lists.
const SHOWN_FAILURES: usize = 20;

fn summary(dataset: &Dataset, report: &PollReport) -> String {
    let sealed = match report.sealed_parts {
        0 => String::new(),
        parts => format!("sealed {} of {}; ", count(parts, "part"), count(report.sealed_rows, "row")),
    };
    let commit = report.committed.map_or_else(|| "nothing new".to_owned(), |logseq| format!("logseq {logseq}"));
    let parts = count(report.parts, "part");
    let head = count(report.head_slices, "slice");
    format!("{dataset}: {sealed}{parts} in all, {head} in the head, {} failed; {commit}", report.failed.len())
}

/// Reports to standard error, with a progress bar.
pub(super) struct TerminalReporter {
    is_once: bool,
    bar: Mutex<Option<ProgressBar>>,
}

impl TerminalReporter {
    pub(super) fn new(is_once: bool) -> Self {
        Self { is_once, bar: Mutex::new(None) }
    }

    pub(super) fn clear_bar(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }
}

impl PackerHooks for TerminalReporter {
    fn progress(&self, dataset: &Dataset, done: usize, total: usize) {
        let begin = || {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} slices, {eta} left");
            let bar = ProgressBar::new(total as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            bar.with_message(escape_controls(&dataset.to_string()).to_string())
        };
        let mut bar = self.bar.lock();
        let bar = bar.get_or_insert_with(begin);
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    }

    fn failed(&self, dataset: &Dataset, hash: &str, failure: &Failure) {
        if !self.is_once {
            self.clear_bar();
            note(format_args!("{dataset}: slice {hash} failed: {}", failure.error));
        }
    }

    fn polled(&self, dataset: &Dataset, report: &PollReport) {
        self.clear_bar();
        if self.is_once || report.committed.is_some() {
            note(summary(dataset, report));
        }
        if self.is_once {
            for (hash, failure) in report.failed.iter().take(SHOWN_FAILURES) {
                note(format_args!("  slice {hash} failed: {}", failure.error));
            }
            if report.failed.len() > SHOWN_FAILURES {
                note(format_args!("  and {} more, which agg_failures lists", report.failed.len() - SHOWN_FAILURES));
            }
        }
    }

    fn error(&self, error: &str) {
        self.clear_bar();
        note(format_args!("error: {error}"));
    }

    fn warn(&self, warning: &str) {
        note(format_args!("warning: {warning}"));
    }
}

/// Reports to a node's log, and limits the packer to the datasets that the node owns.
pub(super) struct LogReporter<'a>(pub &'a Node);

impl PackerHooks for LogReporter<'_> {
    fn owns(&self, dataset: &Dataset) -> bool {
        self.0.owns(&dataset.to_string())
    }

    fn failed(&self, dataset: &Dataset, hash: &str, failure: &Failure) {
        tracing::warn!(%dataset, hash, error = failure.error, "a slice failed");
    }

    fn polled(&self, dataset: &Dataset, report: &PollReport) {
        if report.committed.is_some() {
            tracing::info!("{}", summary(dataset, report));
        }
    }

    fn error(&self, error: &str) {
        tracing::error!(error, "cannot pack");
    }

    fn warn(&self, warning: &str) {
        tracing::warn!("{warning}");
    }
}
