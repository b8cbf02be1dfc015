//! The TPC-H tables as Arrow batches, and the TPC-H queries with the parameter values that the published answers
//! assume.

use std::fmt::{Display, Write};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::csv::ReaderBuilder;
use arrow::datatypes::{DataType, Field, Schema};
use backsight_client::Client;
use backsight_proto::ImportStart;
use itertools::Itertools;
use tpchgen::csv::*;
use tpchgen::generators::*;

pub type Batches = Box<dyn Iterator<Item = RecordBatch>>;

fn data_type(column: &str) -> DataType {
    match &column[column.find('_').unwrap() + 1..] {
        name if name.ends_with("key") => DataType::Int64,
        name if name.ends_with("date") => DataType::Date32,
        "size" | "availqty" | "shippriority" | "linenumber" => DataType::Int32,
        "acctbal" | "supplycost" | "quantity" | "discount" | "tax" => DataType::Decimal128(15, 2),
        name if name.ends_with("price") => DataType::Decimal128(15, 2),
        _ => DataType::Utf8,
    }
}

fn batches(header: &str, mut lines: impl Iterator<Item: Display> + 'static) -> Batches {
    const ROWS: usize = 16 << 10;

    let schema =
        Arc::new(Schema::new(header.split(',').map(|name| Field::new(name, data_type(name), true)).collect_vec()));
    Box::new(std::iter::from_fn(move || {
        let mut text = String::new();
        lines.by_ref().take(ROWS).for_each(|line| writeln!(text, "{line}").unwrap());
        let reader = ReaderBuilder::new(Arc::clone(&schema)).with_batch_size(ROWS);
        reader.build(text.as_bytes()).unwrap().next().map(Result::unwrap)
    }))
}

pub fn tables(scale: f64) -> [(&'static str, Batches); 8] {
    macro_rules! table {
        ($name:literal, $generator:ident, $csv:ident) => {
            ($name, batches($csv::header(), $generator::new(scale, 1, 1).iter().map($csv::new)))
        };
    }
    [
        table!("region", RegionGenerator, RegionCsv),
        table!("nation", NationGenerator, NationCsv),
        table!("supplier", SupplierGenerator, SupplierCsv),
        table!("customer", CustomerGenerator, CustomerCsv),
        table!("part", PartGenerator, PartCsv),
        table!("partsupp", PartSuppGenerator, PartSuppCsv),
        table!("orders", OrderGenerator, OrderCsv),
        table!("lineitem", LineItemGenerator, LineItemCsv),
    ]
}

pub async fn import(client: &Client, scale: f64) {
    for (table, batches) in tables(scale) {
        let mut import = client.import(ImportStart { table: table.into(), ..ImportStart::default() });
        for batch in batches {
            import.batch(&batch).await.unwrap();
        }
        import.finish().await.unwrap();
    }
}

const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// The text of query `number` (1 to 22), as a single statement that Backsight, DataFusion and DuckDB all accept.
pub fn query(number: usize) -> String {
    let mut text =
        tpchgen::q_and_a::queries::query(number as i32).unwrap().replace("day (3)", "day").replace(":s", "0");
    for (at, value) in PARAMETERS[number - 1].split(',').enumerate().collect_vec().into_iter().rev() {
        text = text.replace(&format!(":{}", at + 1), value);
    }
    let text = match text.split(';').map(str::trim).collect_vec()[..] {
        [view, select, ..] if view.starts_with("create view") => {
            format!("{}) {select}", view.replacen("create view", "with", 1).replacen(") as", ") as (", 1))
        }
        [select, ..] => select.to_owned(),
        [] => unreachable!(),
    };
    match number {
        2 | 18 | 21 => format!("{text} limit 100"),
        3 => format!("{text} limit 10"),
        10 => format!("{text} limit 20"),
        _ => text,
    }
}

/// Each row's cells as text.
pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let row = |batch: &RecordBatch, row| {
        batch.columns().iter().map(|column| arrow::util::display::array_value_to_string(column, row).unwrap()).collect()
    };
    batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |at| row(batch, at))).collect()
}

/// Asserts that two results are equal, ignoring spaces around text and allowing numbers to differ by up to `tolerance`.
pub fn assert_agree(number: usize, found: &[Vec<String>], expected: &[Vec<String>], tolerance: f64) {
    assert_eq!(found.len(), expected.len(), "the rows of query {number}");
    let agree = |(a, b): (&String, &String)| match (a.trim().parse::<f64>(), b.trim().parse::<f64>()) {
        (Ok(a), Ok(b)) => (a - b).abs() <= tolerance,
        _ => a.trim() == b.trim(),
    };
    for (found, expected) in found.iter().zip(expected) {
        assert!(found.iter().zip_eq(expected).all(agree), "query {number} gives {found:?}, not {expected:?}");
    }
}
