//! Notes: lines that tell the user what the reader inferred or skipped.

use std::sync::Arc;

pub(super) struct Notes {
    source: Arc<str>,
    pub lines: Vec<String>,
}

impl Notes {
    pub fn new(source: Arc<str>) -> Self {
        Self { source, lines: Vec::new() }
    }

    pub fn add(&mut self, note: impl AsRef<str>) {
        self.lines.push(format!("{}: {}", self.source, note.as_ref()));
    }

    /// Adds a note of `lead` followed by `items`, unless there are no items.
    pub fn list(&mut self, lead: &str, items: impl IntoIterator<Item = String>) {
        let listed = listing(items);
        if !listed.is_empty() {
            self.add(format!("{lead} {listed}"));
        }
    }

    /// Adds a note that says how often `what` happened and on which line it first did. Adds nothing if it never
    /// happened.
    pub fn count(&mut self, what: &str, tally: Tally) {
        if tally.count > 0 {
            self.add(format!("{what}: {} (the first on line {})", tally.count, tally.first_line));
        }
    }
}

/// How many times something was seen, and the first line on which it was.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    count: u64,
    first_line: u64,
}

impl Tally {
    pub fn add(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }
}

/// Joins the first few items with commas, and says how many more there are.
pub(super) fn listing(items: impl IntoIterator<Item = String>) -> String {
    const LISTED: usize = 20;
    let mut items = items.into_iter().fuse();
    let mut listed: Vec<_> = items.by_ref().take(LISTED).collect();
    match items.count() {
        0 => {}
        more => listed.push(format!("and {more} more")),
    }
    listed.join(", ")
}
