//! Random compositions of SQL's relational operators must run, and give the same bytes however they are run.

use backsight_output::Format;
use backsight_proto::QueryRequest;
use rand::prelude::*;

use crate::harness::{Calls, Matrix};

const QUERIES: usize = 40;

fn pick(rng: &mut StdRng, choices: &[&'static str]) -> &'static str {
    choices.choose(rng).unwrap()
}

/// A query with the columns `a`, `k`, `g` and `x`.
fn relation(rng: &mut StdRng, depth: usize) -> String {
    let Some(below) = depth.checked_sub(1) else { return format!("SELECT * FROM {}", pick(rng, &["s", "t"])) };
    let input = relation(rng, below);
    let key = pick(rng, &["k", "g DESC", "x", "k DESC, g"]);
    let from = format!("FROM ({input}) l");
    match rng.random_range(0..9) {
        0 => format!("SELECT * {from} WHERE {}", pick(rng, &["k = 1", "x > 0.5", "k <> 0 AND 6 / k > 2", "g IS NULL"])),
        1 => format!("SELECT * {from} ORDER BY {key} LIMIT {} OFFSET 1", rng.random_range(1..20)),
        2 => format!("SELECT count(*) a, k, g, sum(x) x {from} GROUP BY {}", pick(rng, &["k, g", "ROLLUP (k, g)"])),
        3 => format!("SELECT last_value(a) a, k, string_agg(g, '') g, avg(x) x {from} GROUP BY k"),
        4 => {
            let join = pick(rng, &["INNER", "LEFT", "RIGHT", "FULL"]);
            let right = relation(rng, below.min(1));
            format!("SELECT l.a, r.k, l.g, r.x {from} {join} JOIN ({right}) r ON l.a = r.a")
        }
        5 => {
            let operator = pick(rng, &["UNION ALL", "UNION", "EXCEPT", "INTERSECT"]);
            let right = relation(rng, below);
            format!("SELECT * {from} {operator} SELECT * FROM ({right}) r")
        }
        6 => {
            let call = pick(rng, &["row_number()", "lag(a)", "last_value(a)", "rank()"]);
            format!("SELECT {call} OVER ({} ORDER BY {key}) a, k, g, x {from}", pick(rng, &["", "PARTITION BY k"]))
        }
        7 => format!("SELECT DISTINCT {} * {from}", pick(rng, &["", "ON (k)"])),
        _ => format!("SELECT a, 1 k, g, x {from} ORDER BY {key}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_to_run_a_query_gives_the_same_bytes() {
    let matrix = Matrix::start().await;
    let rng = &mut StdRng::seed_from_u64(1);
    for (table, rows) in [("s", 13), ("t", 30)] {
        let columns = "value * 7 % 11 a, nullif(value % 4, 3) k, nullif(chr(97 + value * 5 % 3), 'c') g, sin(value) x";
        for writer in matrix.writers(0) {
            let create = format!("CREATE TABLE {table} AS SELECT {columns} FROM range({rows})");
            writer.rows(QueryRequest::sql(create)).await.unwrap();
        }
    }
    for turn in 0..QUERIES {
        let query = relation(rng, 1 + turn % 3);
        let mut answers = matrix.ask(&QueryRequest::sql(&query), turn).await.into_iter().map(|(way, rows)| {
            (rows.unwrap_or_else(|error| panic!("{query}\nwith {way}: {error}")).text(Format::Jsonl), way)
        });
        let (first, _) = answers.next().unwrap();
        answers.for_each(|(other, way)| assert_eq!(other, first, "{query}\nwith {way}"));
    }
}
