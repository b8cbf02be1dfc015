//! Runs TPC-H at a small scale. The results must match stock DataFusion's, and be identical on one node and on three.

use std::sync::Arc;

use backsight_output::Format;
use backsight_proto::QueryRequest;
use backsight_store::Sizes;
use datafusion::datasource::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use itertools::Itertools;

use crate::harness::{Calls, Cluster, Shape, tpch};

const SCALE: f64 = 0.01;

#[tokio::test(flavor = "multi_thread")]
async fn every_query_agrees_with_datafusion_and_has_the_same_bytes_on_three_nodes() {
    let stock = SessionContext::new_with_config(
        SessionConfig::new().set_bool("datafusion.sql_parser.parse_float_as_decimal", true),
    );
    for (name, batches) in tpch::tables(SCALE) {
        let batches = batches.collect_vec();
        stock.register_table(name, Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap())).unwrap();
    }
    let one = Cluster::start(Shape::new(1, 1)).await;
    let three =
        Cluster::start(Shape { sizes: Sizes { part_rows: 1000, ..Sizes::default() }, ..Shape::new(8, 3) }).await;
    tpch::import(one.client(0), SCALE).await;
    tpch::import(three.client(0), SCALE).await;

    for number in 1..=22 {
        let query = tpch::query(number);
        let alone = one.client(0).rows(QueryRequest::sql(&query)).await.unwrap();
        let expected = stock.sql(&query).await.unwrap().collect().await.unwrap();
        // DataFusion truncates a quotient to as few as four decimal places, hence the tolerance.
        tpch::assert_agree(number, &tpch::cells(&alone.batches), &tpch::cells(&expected), 1e-4);
        let spread = three.client(number).rows(QueryRequest::sql(&query)).await.unwrap();
        assert_eq!(spread.text(Format::Jsonl), alone.text(Format::Jsonl), "query {number}");
    }
    let plan = three.client(0).rows(QueryRequest::sql(format!("EXPLAIN {}", tpch::query(3)))).await.unwrap().table();
    assert!(plan.contains("NetworkShuffleExec"), "the join is not spread over the nodes: {plan}");
}
