//! `report.html`: one file, with no script and nothing to fetch.

mod escape;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use backsight_netting::Summary;
use escape::Escaped;

use crate::cell::{Cell, Heading};
use crate::limits::{PAGE_CELL_CHARS, PAGE_ITEMS};
use crate::overview::{self, CHART_TITLE, FIGURES, NOTES, TITLE, colour};

/// A cell with more characters than this may wrap.
const LONG_CHARS: usize = 32;

pub(crate) struct Page<'a> {
    summary: &'a Summary,
    /// The headings of the table of open items.
    headings: Vec<Heading<'a>>,
    /// The cells of the largest open (uncleared) items so far, ordered by absolute amount, largest first, then by id.
    largest: BTreeMap<(Reverse<u64>, usize), Vec<String>>,
}

impl<'a> Page<'a> {
    pub fn new(summary: &'a Summary, mut headings: Vec<Heading<'a>>) -> Self {
        headings.insert(0, Heading::number("Open"));
        Self { summary, headings, largest: BTreeMap::new() }
    }

    pub fn add_open(&mut self, id: usize, input: &[Cell], amount: i64) {
        let rank = (Reverse(amount.unsigned_abs()), id);
        if self.largest.len() == PAGE_ITEMS {
            if self.largest.last_key_value().is_some_and(|(last, _)| *last < rank) {
                return;
            }
            self.largest.pop_last();
        }
        let open = Cell::Amount(amount.into(), self.summary.scale);
        self.largest.insert(rank, [&open].into_iter().chain(input).map(shorten).collect());
    }

    fn cards(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "<div class=\"cards\">")?;
        for line in overview::outcomes(self.summary) {
            let [_, _, value, _, share] = line.figures();
            let colour = colour(line.outcome);
            let name = &line.name;
            let rows = counted(line.tally.rows, "row");
            write!(out, "<div class=\"card\" style=\"--colour:#{colour:06x}\">{name} ")?;
            writeln!(out, "<b>{value}</b> <span>{share} of value, in {rows}</span></div>")?;
        }
        writeln!(out, "</div>")
    }

    fn stages(&self, out: &mut Formatter) -> fmt::Result {
        let figures = |out: &mut Formatter, cells: [Cell; FIGURES.len()]| {
            cells.iter().try_for_each(|cell| write_cell(out, &cell.to_string(), true))
        };
        writeln!(out, "<h2>{CHART_TITLE}</h2>\n<div class=\"scroll\"><table>")?;
        write_headings(out, &[&[Heading::text("Stage")][..], &FIGURES, &[Heading::text("")]].concat())?;
        for line in overview::stages(self.summary) {
            write!(out, "<tr>")?;
            write_cell(out, &shorten(&Cell::Text(&line.name)), false)?;
            figures(out, line.figures())?;
            let style = format!("--colour:#{:06x};width:{}", colour(line.outcome), line.share());
            writeln!(out, "<td class=\"chart\"><div class=\"bar\" style=\"{style}\"></div></td></tr>")?;
        }
        write!(out, "<tfoot><tr><td>All rows</td>")?;
        figures(out, overview::figures(self.summary.total, self.summary))?;
        writeln!(out, "<td></td></tr></tfoot>\n</table></div>\n<p class=\"notes\">{}</p>", NOTES.join(" "))
    }

    fn open_items(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "<h2>Open items</h2>")?;
        match (self.largest.len() as u64, self.summary.open.groups) {
            (0, _) => return writeln!(out, "<p>Nothing is open.</p>"),
            (shown, all) if shown == all => writeln!(out, "<p>{}, largest first.</p>", counted(all, "item"))?,
            (shown, all) => {
                writeln!(out, "<p>The {shown} largest of {}. All are in report.xlsx.</p>", counted(all, "item"))?;
            }
        }
        writeln!(out, "<div class=\"scroll\"><table class=\"items\">")?;
        write_headings(out, &self.headings)?;
        for cells in self.largest.values() {
            write!(out, "<tr>")?;
            cells.iter().zip(&self.headings).try_for_each(|(text, heading)| write_cell(out, text, heading.numeric))?;
            writeln!(out, "</tr>")?;
        }
        writeln!(out, "</table></div>")
    }
}

impl Display for Page<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(
            out,
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{TITLE}</title>
<style>
{style}</style>
</head>
<body>
<h1>{TITLE}</h1>
<p>{rows}, each accounted for in full.</p>"#,
            style = include_str!("style.css"),
            rows = counted(self.summary.rows, "row"),
        )?;
        self.cards(out)?;
        self.stages(out)?;
        self.open_items(out)?;
        writeln!(out, "</body>\n</html>")
    }
}

fn write_headings(out: &mut Formatter, headings: &[Heading]) -> fmt::Result {
    write!(out, "<thead><tr>")?;
    for Heading { name, numeric } in headings {
        write!(out, "<th{}>{}</th>", if *numeric { " class=\"number\"" } else { "" }, Escaped(name))?;
    }
    writeln!(out, "</tr></thead>")
}

fn write_cell(out: &mut Formatter, text: &str, numeric: bool) -> fmt::Result {
    let class = match (numeric, text.chars().nth(LONG_CHARS)) {
        (true, _) => " class=\"number\"",
        (false, Some(_)) => " class=\"long\"",
        (false, None) => "",
    };
    write!(out, "<td{class}>{}</td>", Escaped(text))
}

fn shorten(cell: &Cell) -> String {
    let Cell::Text(text) = cell else { return cell.to_string() };
    text.char_indices().nth(PAGE_CELL_CHARS).map_or_else(|| cell.to_string(), |(cut, _)| format!("{}…", &text[..cut]))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", Cell::count(count), if count == 1 { "" } else { "s" })
}
