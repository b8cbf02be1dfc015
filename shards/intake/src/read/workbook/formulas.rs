//! Finds formulas that have no saved result. Libraries that write workbooks often leave the results for a spreadsheet
//! program to compute.

use calamine::DataRef;

use super::Workbook;
use crate::read::notes::Tally;
use crate::read::panics::Failure;

pub(super) fn uncomputed(workbook: &mut Workbook, name: &str) -> Result<Tally, Failure> {
    let mut reader = workbook.worksheet_cells_reader(name)?;
    let mut tally = Tally::default();
    while let Some(cell) = reader.next_cell_with_formula_metadata()? {
        if cell.value == DataRef::Empty && cell.formula.is_some() {
            tally.add(u64::from(cell.pos.0) + 1);
        }
    }
    Ok(tally)
}
