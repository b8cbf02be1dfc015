//! The summary as both reports show it: the same words, figures and colours.

use backsight_netting::{Outcome, Stage, Summary, Tally};

use crate::cell::{Cell, Heading};

pub(crate) const TITLE: &str = "Netting report";

pub(crate) const CHART_TITLE: &str = "What each stage cleared, as a share of value";

pub(crate) const NOTES: [&str; 2] = [
    "Value adds up amounts without their signs, and net with them.",
    "A row that was split counts once in each line that it has a share in.",
];

/// The headings of [`SummaryLine::figures`].
pub(crate) const FIGURES: [Heading; 5] = [
    Heading::number("Groups"),
    Heading::number("Rows"),
    Heading::number("Value"),
    Heading::number("Net"),
    Heading::number("Share of value"),
];

pub(crate) fn status(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Matched => "Matched",
        Outcome::WrittenOff => "Written off",
        Outcome::Open => "Open",
    }
}

/// Blue, grey and orange, which colour-blind readers can tell apart.
pub(crate) fn colour(outcome: Outcome) -> u32 {
    match outcome {
        Outcome::Matched => 0x2f6fad,
        Outcome::WrittenOff => 0x8d99a6,
        Outcome::Open => 0xdd7a22,
    }
}

/// A line of one of the summary's tables.
pub(crate) struct SummaryLine<'a> {
    pub name: String,
    pub outcome: Outcome,
    pub tally: Tally,
    summary: &'a Summary,
}

impl SummaryLine<'_> {
    pub fn share(&self) -> Cell<'static> {
        Cell::share(self.tally.value, self.summary.total.value)
    }

    pub fn figures(&self) -> [Cell<'static>; 5] {
        figures(self.tally, self.summary)
    }
}

pub(crate) fn figures(tally: Tally, summary: &Summary) -> [Cell<'static>; 5] {
    [
        Cell::count(tally.groups),
        Cell::count(tally.rows),
        Cell::Amount(tally.value, summary.scale),
        Cell::Amount(tally.net, summary.scale),
        Cell::share(tally.value, summary.total.value),
    ]
}

pub(crate) fn outcomes(summary: &Summary) -> [SummaryLine<'_>; 3] {
    [(Outcome::Matched, summary.matched), (Outcome::WrittenOff, summary.written_off), (Outcome::Open, summary.open)]
        .map(|(outcome, tally)| SummaryLine { name: status(outcome).into(), outcome, tally, summary })
}

/// Returns a summary line for each stage (a step of the netting plan that makes groups), in the plan's order, and a
/// last line for what no stage cleared.
pub(crate) fn stages(summary: &Summary) -> Vec<SummaryLine<'_>> {
    let cleared = summary.stages.iter().map(|of| {
        let Stage { origin, reason, outcome } = &of.stage;
        let name = reason.as_ref().map_or_else(|| origin.clone(), |reason| format!("{reason} ({origin})"));
        SummaryLine { name, outcome: *outcome, tally: of.cleared, summary }
    });
    cleared
        .chain([SummaryLine { name: "Still open".into(), outcome: Outcome::Open, tally: summary.open, summary }])
        .collect()
}
