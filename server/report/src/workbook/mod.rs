//! Writes `report.xlsx`, with the sheets Summary, Rows, Open items and, if a text does not fit in a cell, Long texts.

mod cell_writer;
mod summary;
mod table;

use std::io::Write;

use backsight_netting::{Outcome, Share, Summary};
use cell_writer::{CellWriter, split_at_cell_limit};
use rust_xlsxwriter::{DocProperties, ExcelDateTime, Format, Workbook};
use table::Table;

use crate::cell::{Cell, Heading};
use crate::limits::SHEET_ROWS;
use crate::overview::{TITLE, status};
use crate::{ReportOptions, Result};

/// The columns of the sheet "Rows" that come after the ledger's own columns.
const SHARE: [Heading; 7] = [
    Heading::number("Allocated"),
    Heading::text("Part"),
    Heading::text("Status"),
    Heading::number("Group"),
    Heading::text("Reason"),
    Heading::text("Origin"),
    Heading::number("Id"),
];

/// The columns of the sheet "Open items" that come after the ledger's own columns.
const OPEN: [Heading; 3] = [Heading::number("Open"), Heading::number("Group"), Heading::number("Id")];

/// The columns of the sheet Long texts.
const PIECE: [Heading; 4] =
    [Heading::number("Id"), Heading::text("Column"), Heading::number("Piece"), Heading::text("Text")];

/// If a text is too long for a cell, the cell shows only this many of its first characters.
const BEGINNING_CHARS: usize = 1000;

/// Upper bounds for estimating the size of a sheet's XML: the bytes of markup for each cell, and the bytes that one
/// byte of text can become when it is escaped.
const CELL_BYTES: u64 = 100;
const ESCAPED_BYTES: u64 = 7;

pub(crate) struct WorkbookWriter<'a> {
    workbook: Workbook,
    cell_writer: CellWriter,
    scale: u8,
    /// The name of each column of the sheet Rows.
    names: Vec<&'a str>,
    rows: Table<'a>,
    open: Table<'a>,
    long_texts: Table<'a>,
    /// An upper bound on the size of any sheet's XML.
    bytes: u64,
}

impl<'a> WorkbookWriter<'a> {
    pub fn new(summary: &Summary, input: &[Heading<'a>], options: &ReportOptions) -> Result<Self> {
        let mut workbook = Workbook::new();
        // Use a fixed creation date. The default is the current time, which would make each file differ. The zip
        // entries have the same fixed date.
        let created = ExcelDateTime::from_ymd(1980, 1, 1)?;
        workbook.set_properties(&DocProperties::new().set_title(TITLE).set_creation_datetime(&created));
        workbook.push_worksheet(summary::sheet(summary)?);

        let table = |name, headings| Table::new(name, headings, options.sheet_rows.clamp(1, SHEET_ROWS));
        let mut rows = table("Rows", [input, &SHARE].concat());
        let mut open = table("Open items", [input, &OPEN].concat());
        rows.add_sheet(&mut workbook)?;
        open.add_sheet(&mut workbook)?;
        Ok(Self {
            workbook,
            cell_writer: CellWriter::new(&Format::new()),
            scale: summary.scale,
            names: input.iter().chain(&SHARE).map(|heading| heading.name).collect(),
            rows,
            open,
            long_texts: table("Long texts", PIECE.to_vec()),
            bytes: 0,
        })
    }

    /// Adds a line for one share of the ledger row `id`. A share is the part of the row's amount that is in one group.
    /// The row has `parts` shares, and this is number `part`, counted from 1.
    pub fn add(&mut self, id: usize, input: &[Cell], share: Share, (part, parts): (usize, usize)) -> Result<()> {
        let id = Cell::Id(id as i64);
        let group = Cell::Id(share.group as i64);
        let amount = Cell::Amount(share.amount.into(), self.scale);
        let which = if parts > 1 { format!("{part} of {parts}") } else { String::new() };
        let outcome = [
            amount,
            Cell::Text(&which),
            Cell::Text(status(share.stage.outcome)),
            group,
            share.stage.reason.as_deref().map_or(Cell::Blank, Cell::Text),
            Cell::Text(&share.stage.origin),
            id,
        ];

        let mut placeholders = Vec::new();
        for (column, cell) in input.iter().chain(&outcome).enumerate() {
            let text = if let Cell::Text(text) = cell { text } else { "" };
            self.bytes += CELL_BYTES + ESCAPED_BYTES * text.len() as u64;
            if !split_at_cell_limit(text).1.is_empty() {
                placeholders.push((column, format!("{} [the whole text is in the sheet Long texts]", beginning(text))));
                if part == 1 || column >= input.len() {
                    self.add_long_text(id, self.names[column], text)?;
                }
            }
        }
        let cells = input.iter().chain(&outcome).enumerate().map(|(column, &cell)| {
            placeholders.iter().find(|(at, _)| *at == column).map_or(cell, |(_, text)| Cell::Text(text))
        });
        self.rows.add(&mut self.workbook, &self.cell_writer, cells.clone())?;
        if share.stage.outcome == Outcome::Open {
            self.open.add(&mut self.workbook, &self.cell_writer, cells.take(input.len()).chain([amount, group, id]))?;
        }
        Ok(())
    }

    /// Adds a text that is too long for a cell to the sheet Long texts, in numbered pieces.
    fn add_long_text(&mut self, id: Cell, column: &str, mut text: &str) -> Result<()> {
        let mut number = 0;
        while !text.is_empty() {
            let (piece, rest) = split_at_cell_limit(text);
            (number, text) = (number + 1, rest);
            let cells = [id, Cell::Text(column), Cell::Id(number), Cell::Text(piece)];
            self.long_texts.add(&mut self.workbook, &self.cell_writer, cells.into_iter())?;
        }
        Ok(())
    }

    pub fn save(mut self, out: impl Write + Send) -> Result<()> {
        for table in [self.rows, self.open, self.long_texts] {
            table.finish(&mut self.workbook)?;
        }
        // Some spreadsheets refuse ZIP64, so it is used only where a sheet may need it.
        self.workbook.use_zip_large_file(self.bytes > u32::MAX.into());
        Ok(self.workbook.save_to_writer(out)?)
    }
}

fn beginning(text: &str) -> String {
    text.chars().take(BEGINNING_CHARS).chain(['…']).collect()
}
