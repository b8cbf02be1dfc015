//! The first sheet: totals, stages and the chart.

use backsight_netting::Summary;
use rust_xlsxwriter::{
    Chart, ChartDataLabel, ChartFont, ChartFormat, ChartPoint, ChartSolidFill, Format, FormatBorder, Worksheet,
};

use super::cell_writer::{CellWriter, split_at_cell_limit, write_headings};
use crate::Result;
use crate::cell::{Cell, Heading};
use crate::overview::{self, CHART_TITLE, FIGURES, NOTES, SummaryLine, TITLE};

const NAME: &str = "Summary";

const EXACTNESS: &str =
    "Numbers of more than 15 digits and dates before March 1900 are written as text, which formulas such as SUM skip.";

/// The index of the "Share of value" column, which holds each line's percentage of the total value. The chart plots
/// this column instead of "Value", because a value of more than 15 digits is written as text, which a chart cannot
/// plot.
const SHARE_COLUMN: u16 = FIGURES.len() as u16;

/// The sheet being written, with its next row and the widths of its columns so far.
struct SummarySheet {
    sheet: Worksheet,
    row: u32,
    widths: [usize; FIGURES.len() + 1],
}

pub(super) fn sheet(summary: &Summary) -> Result<Worksheet> {
    let mut out = SummarySheet { sheet: Worksheet::new(), row: 2, widths: [28, 10, 10, 16, 16, 15] };
    out.sheet.set_name(NAME)?.set_screen_gridlines(false).set_print_fit_to_pages(1, 0);
    out.sheet
        .write_string_with_format(0, 0, TITLE, &Format::new().set_bold().set_font_size(18))?
        .set_row_height(0, 28)?;

    out.table("Status", &overview::outcomes(summary))?;
    let bold = CellWriter::new(&Format::new().set_bold().set_border_top(FormatBorder::Thin));
    out.line(&bold, "All rows", overview::figures(summary.total, summary))?;
    out.row += 1;
    let stages = overview::stages(summary);
    let first_stage = out.row + 1;
    out.table("Stage", &stages)?;

    let faint = Format::new().set_font_color(0x5b6672).set_font_size(9);
    for note in NOTES.into_iter().chain([EXACTNESS]) {
        out.row += 1;
        out.sheet.write_string_with_format(out.row, 0, note, &faint)?;
    }
    let mut pixels = 0;
    for (width, column) in out.widths.into_iter().zip(0..) {
        let own = (width.min(60) as u32 + 2) * 7;
        out.sheet.set_column_width_pixels(column, own)?;
        pixels += own;
    }
    out.sheet.insert_chart(out.row + 2, 0, chart(&stages, first_stage).set_width(pixels))?;
    Ok(out.sheet)
}

impl SummarySheet {
    fn table(&mut self, subject: &str, lines: &[SummaryLine]) -> Result<()> {
        write_headings(&mut self.sheet, self.row, &[&[Heading::text(subject)][..], &FIGURES].concat(), 1)?;
        self.row += 1;
        let cell_writer = CellWriter::new(&Format::new());
        lines.iter().try_for_each(|line| self.line(&cell_writer, &line.name, line.figures()))
    }

    fn line(&mut self, cell_writer: &CellWriter, name: &str, figures: [Cell; FIGURES.len()]) -> Result<()> {
        let (fitting, rest) = split_at_cell_limit(name);
        let name = if rest.is_empty() { name.to_owned() } else { super::beginning(fitting) };
        for ((cell, width), column) in [Cell::Text(&name)].into_iter().chain(figures).zip(&mut self.widths).zip(0..) {
            *width = cell_writer.write(&mut self.sheet, self.row, column, cell)?.max(*width);
        }
        self.row += 1;
        Ok(())
    }
}

fn chart(stages: &[SummaryLine], first: u32) -> Chart {
    let last = first + stages.len() as u32 - 1;
    let bar = |line: &SummaryLine| {
        let mut format = ChartFormat::new();
        ChartPoint::new()
            .set_format(format.set_solid_fill(ChartSolidFill::new().set_color(overview::colour(line.outcome))))
    };
    let mut chart = Chart::new_bar();
    chart
        .add_series()
        .set_categories((NAME, first, 0, last, 0))
        .set_values((NAME, first, SHARE_COLUMN, last, SHARE_COLUMN))
        .set_points(&stages.iter().map(bar).collect::<Vec<_>>())
        .set_data_label(ChartDataLabel::new().show_value().set_num_format("0.0%"))
        .set_gap(50);
    chart.title().set_name(CHART_TITLE).set_font(ChartFont::new().set_size(12).set_bold());
    chart.legend().set_hidden();
    chart.y_axis().set_reverse();
    chart.x_axis().set_min(0).set_major_gridlines(false).set_hidden(true);
    chart.set_height(90 + 34 * stages.len() as u32).set_alt_text(CHART_TITLE);
    chart
}
