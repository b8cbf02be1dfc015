//! TPC-H at scale factor 1. Checks the answers, checks that three nodes give the same, and times the queries against
//! DataFusion and DuckDB.
//!
//! DataFusion and DuckDB read the same Parquet files that the store holds.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use backsight_client::Client;
use backsight_output::Format;
use backsight_proto::QueryRequest;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use itertools::Itertools;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::harness::{Calls, Folder, Server, tpch};
use crate::{median, time, verdict};

const ROUNDS: usize = 3;

/// Registers the store's Parquet files as tables in `stock`, an unmodified DataFusion session. Each file is hard-linked
/// into a folder that is named for its table.
async fn share_parts(folder: &Folder, stock: &SessionContext) {
    for (table, mut batches) in tpch::tables(0.01) {
        let own = folder.path(&format!("tables/{table}"));
        let first = batches.next().unwrap().schema().field(0).name().clone();
        fs::create_dir_all(&own).unwrap();
        for (at, part) in folder.path("backsight-data/parts").read_dir().unwrap().map(Result::unwrap).enumerate() {
            let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(part.path()).unwrap()).unwrap();
            if *reader.schema().field(0).name() == first {
                fs::hard_link(part.path(), own.join(format!("{at}.parquet"))).unwrap();
            }
        }
        stock.register_parquet(table, own.to_str().unwrap(), ParquetReadOptions::default()).await.unwrap();
    }
}

fn duckdb(folder: &Folder) -> Vec<Duration> {
    folder.write("queries.json", serde_json::json!((1..=22).map(tpch::query).collect_vec()));
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests");
    let tools = String::from_utf8(Command::new(tests.join("tools")).output().unwrap().stdout).unwrap();
    let mut python = Command::new(Path::new(tools.trim()).join("python"));
    python.arg(tests.join("bench/duckdb_times.py")).args([folder.path("tables"), folder.path("queries.json")]);
    let output = python.arg(ROUNDS.to_string()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Vec<f64>>(&output.stdout).unwrap().into_iter().map(Duration::from_secs_f64).collect()
}

/// Compares with the published answer, which is rounded to cents and has two known flaws.
fn assert_published(number: usize, mut found: Vec<Vec<String>>) {
    let lines = tpchgen::q_and_a::answers_sf1::answer(number as i32).unwrap().lines().filter(|line| !line.is_empty());
    let answer = lines.skip(1).map(|line| line.split('|').map(str::to_owned).collect()).collect_vec();
    // In the published answer to query 11, the part keys have lost their last two digits.
    if number == 11 {
        found.iter_mut().for_each(|row| row[0] = (row[0].parse::<u64>().unwrap() / 100).to_string());
    }
    // The published answer to query 17 is three cents short of the exact quotient.
    tpch::assert_agree(number, &found, &answer, if number == 17 { 0.04 } else { 0.0051 });
}

pub async fn run() {
    let folder = Folder::new();
    let one = Server::start(&folder, "");
    let three = Server::cluster::<3>(&folder, "");
    let one = Client::connect(&one.address).await.unwrap();
    let three = Client::connect(&three[0].address).await.unwrap();
    tpch::import(&one, 1.0).await;
    // Without this, DataFusion reads 0.06 - 0.01 as floats, and gets query 6 wrong.
    let config = SessionConfig::new().set_bool("datafusion.sql_parser.parse_float_as_decimal", true);
    let stock = SessionContext::new_with_config(config);
    share_parts(&folder, &stock).await;

    println!("query  Backsight  DataFusion  DuckDB  3 nodes (ms)");
    let mut totals = [Duration::ZERO; 4];
    for (number, duckdb) in (1..=22).zip(duckdb(&folder)) {
        let query = tpch::query(number);
        let mut times = [const { Vec::new() }; 3];
        // The first round warms the caches.
        for round in 0..=ROUNDS {
            let (alone_took, alone) = time(async { one.rows(QueryRequest::sql(&query)).await.unwrap() }).await;
            let (stock_took, peer) = time(async { stock.sql(&query).await.unwrap().collect().await.unwrap() }).await;
            let (spread_took, spread) = time(async { three.rows(QueryRequest::sql(&query)).await.unwrap() }).await;
            assert_published(number, tpch::cells(&alone.batches));
            tpch::assert_agree(number, &tpch::cells(&alone.batches), &tpch::cells(&peer), 1e-4);
            assert!(alone.text(Format::Jsonl) == spread.text(Format::Jsonl), "query {number} differs on three nodes");
            if round > 0 {
                times.iter_mut().zip([alone_took, stock_took, spread_took]).for_each(|(times, took)| times.push(took));
            }
        }
        let [alone, stock, spread] = times.map(median);
        print_row(&number.to_string(), [alone, stock, duckdb, spread]);
        totals.iter_mut().zip([alone, stock, duckdb, spread]).for_each(|(total, took)| *total += took);
    }
    print_row("all", totals);
    let [of_stock, of_duckdb] = [totals[1], totals[2]].map(|peer| totals[0].div_duration_f64(peer));
    println!("all 22 are right, and have the same bytes on three nodes");
    println!("time over DataFusion's: {of_stock:.2}x (goal: at most 1.25x, {})", verdict(of_stock <= 1.25));
    println!("time over DuckDB's: {of_duckdb:.2}x");
}

fn print_row(name: &str, times: [Duration; 4]) {
    let [alone, stock, duckdb, spread] = times.map(|took| took.as_millis());
    println!("{name:>5}  {alone:>9}  {stock:>10}  {duckdb:>6}  {spread:>7}");
}
