//! Writes `report.xlsx` and `report.html`. The ledger's files are read a second time for these reports, because keeping
//! the rows' text would cost far more memory than the solver uses.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Int64Type};
use backsight_intake::Chunk;
use backsight_netting::{ColumnKind, ColumnSpec, Netted, Plan};
use backsight_report::{Report, ReportError, ReportOptions};
use backsight_store::job::Output;

use super::LedgerFiles;
use crate::{Error, Result};

pub(super) fn write(plan: &Plan, netted: &Netted, files: &LedgerFiles) -> Result<[Output; 2]> {
    let failed = |error: ReportError| Error::Fault(error.to_string());
    let mut report = Report::new(plan, netted, &ReportOptions::default()).map_err(failed)?;
    let mut workbook = Vec::new();
    files.read(|chunk, _| report.push(&shown(plan, &chunk)?).map(|()| true).map_err(failed))?;
    let page = report.finish(&mut workbook).map_err(failed)?;
    Ok([files.workspace.put_file("report.xlsx", workbook)?, files.workspace.put_file("report.html", page.into())?])
}

/// The rows as a report shows them: the file, the line, and then the plan's columns.
fn shown(plan: &Plan, chunk: &Chunk) -> Result<RecordBatch> {
    let rows = 0..chunk.batch.num_rows();
    let place: [ArrayRef; 2] = [
        Arc::new(StringArray::from_iter_values(rows.clone().map(|_| &*chunk.source))),
        Arc::new(Int64Array::from_iter_values(rows.map(|row| chunk.number(row).cast_signed()))),
    ];
    let column = |(column, values): (&ColumnSpec, &ArrayRef)| match column.kind {
        ColumnKind::Amount { scale } => {
            let amounts = values.as_primitive::<Int64Type>().unary::<_, Decimal128Type>(i128::from);
            Arc::new(amounts.with_data_type(DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale.cast_signed())))
        }
        _ => Arc::clone(values),
    };
    let columns = place.into_iter().chain(plan.columns().iter().zip(chunk.batch.columns()).map(column));
    Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|column| ("", column, true)))?)
}
