//! Measures `agg`, which packs market data into parts: its memory, the cost of a poll that finds nothing new, and how
//! many parts a query then opens.

use std::time::{Duration, Instant};

use itertools::Itertools;
use serde_json::json;

use crate::harness::Folder;
use crate::{memory, verdict};

const RAW: &str = "market/binance/klines/raw/BTCUSDT/1m";
const START_OF_2015: u64 = 1_420_070_400_000;

fn candle(minute: u64) -> String {
    let time = START_OF_2015 + minute * 60_000;
    let price = format!("\"{}.{:02}000000\"", 90_000 + minute % 997, minute % 100);
    let volume = format!("\"{}.{:08}\"", minute % 313, minute * 7_919 % 100_000_000);
    format!(
        "[{time},{price},{price},{price},{price},{volume},{},{volume},{minute},{volume},{volume},\"0\"]",
        time + 59_999
    )
}

fn fetch(slices: u64, limit: u64) -> Folder {
    let folder = Folder::new();
    let entry = |slice: u64| {
        let rows = (slice * limit..(slice + 1) * limit).map(candle).join(",");
        folder.write(&format!("{RAW}/limit={limit}/responses/{slice:032x}.json"), format!("[{rows}]"));
        json!({"slice_id": format!("{slice:032x}"), "status": "ok", "start_ms": START_OF_2015 + slice * limit * 60_000})
    };
    let entries = (0..slices).map(entry).collect_vec();
    folder.write(&format!("{RAW}/limit={limit}/manifest.json"), json!({"slices": entries}));
    folder
}

fn pack(name: &str, folder: &Folder) {
    let started = Instant::now();
    let mut packer = folder.command("agg market --once").spawn().unwrap();
    let mut peak = 0;
    while packer.try_wait().unwrap().is_none() {
        peak = memory(packer.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(packer.wait().unwrap().success());
    println!("{name}: {:.1?}, {peak} MiB (goal: at most 500 MiB, {})", started.elapsed(), verdict(peak <= 500));
}

pub fn run() {
    let decade = fetch(5_260, 1000);
    pack("ten years of minutes", &decade);
    let vwap = "SELECT sum(close * volume) / sum(volume) AS vwap FROM klines";
    println!("their VWAP: {}", decade.json(&format!("sql '{vwap}'"))[0]["vwap"]);
    // The first part ends on 11 March, so these days include one that spans two parts.
    let opened = (5..15).map(|day| {
        decade.write("day.sql", format!("{vwap} WHERE symbol = 'BTCUSDT' AND open_at::date = '2015-03-{day:02}'"));
        let plan = decade.ok("sql -f day.sql --explain");
        plan.text().split(" parts of klines").next().unwrap().rsplit(' ').next().unwrap().parse::<u64>().unwrap()
    });
    let most = opened.max().unwrap();
    println!("a day opens at most {most} parts (goal: at most 2, {})", verdict(most <= 2));

    let many = fetch(100_000, 10);
    pack("100,000 slices", &many);
    // A poll that finds nothing new should read none of the downloaded responses. Delete them, so that reading one
    // would fail.
    std::fs::remove_dir_all(many.path(&format!("{RAW}/limit=10/responses"))).unwrap();
    let started = Instant::now();
    let idle = many.ok("agg market --once");
    let is_idle = idle.stderr.contains("0 failed; nothing new");
    println!(
        "an idle poll from a cold start: {:.1?} (goal: it reads no response, {})",
        started.elapsed(),
        verdict(is_idle)
    );
}
