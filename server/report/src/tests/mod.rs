mod ledger;
mod page;
mod workbook;
