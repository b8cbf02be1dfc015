//! Generates random histories of commits, and random plans. They draw on only a few ids and types, so that records are
//! often overwritten and traversals often revisit nodes.

use backsight_proto::{CreateIndexRequest, LoadStart};
use itertools::Itertools;
use rand::prelude::*;
use serde_json::{Value, json};

use super::History;
use super::formula::{CONDITIONS, N, STORED_CONDITIONS, VALUES};
use crate::harness::{Calls, Matrix};

/// Node ids. Some are prefixes of others, and some contain the bytes that the key encoding escapes.
const NODES: [&str; 16] = ["a", "a\0", "a\u{1}", "aa", "A", "b", "b ", "c", "d", "e", "f", "g", "007", "7", "é", "𝄞"];
const ROLES: [&str; 3] = ["", "", "in"];
const WORDS: [&str; 4] = ["", "x", "xy", "y"];

/// `INDEXED` is the logseq of the commit that creates the index. `LATE` is the logseq of the first commit that uses the
/// type name `late`.
const INDEXED: u64 = 3;
const LATE: u64 = 5;

fn pick<T: Clone>(rng: &mut StdRng, choices: &[T]) -> T {
    choices.choose(rng).unwrap().clone()
}

fn some<T>(rng: &mut StdRng, most: usize, mut make: impl FnMut(&mut StdRng) -> T) -> Vec<T> {
    (0..rng.random_range(1..=most)).map(|_| make(rng)).collect()
}

/// Sets a field with some probability.
fn maybe(rng: &mut StdRng, odds: f64, object: &mut Value, field: &str, make: impl FnOnce(&mut StdRng) -> Value) {
    if rng.random_bool(odds) {
        object[field] = make(rng);
    }
}

fn node(rng: &mut StdRng) -> Value {
    json!(pick(rng, &NODES))
}

fn kind_of_thing(rng: &mut StdRng, may_be_late: bool) -> Value {
    let types = [json!(1), json!(1), json!(1), json!(u32::MAX), json!("named"), json!("late")];
    pick(rng, &types[..types.len() - usize::from(!may_be_late)])
}

/// Makes one more commit, in the model and in every store.
pub async fn grow(history: &mut History, matrix: &Matrix, rng: &mut StdRng) {
    let logseq = history.newest + 1;
    if logseq == INDEXED {
        (history.newest, history.indexed) = (logseq, Some(logseq));
        let name = "by_word".to_owned();
        let on = "s:text,n:int desc".to_owned();
        let index = CreateIndexRequest { name, r#type: "1".into(), on, unique: false };
        for writer in matrix.writers(logseq as usize) {
            assert_eq!(writer.create_index(index.clone()).await.unwrap().logseq, logseq);
        }
        return;
    }
    let count = if logseq == 1 { 40 } else { pick(rng, &[1, 8, 20]) };
    let mut rows = (0..count).map(|_| random_row(history, rng)).collect_vec();
    let named = [(1, "named"), (LATE, "late")].into_iter().filter(|(first, _)| *first == logseq);
    rows.extend(named.map(|(_, name)| json!({"id": name, "type": name, "attrs": {}})));
    let start = LoadStart { cascade: rng.random_bool(0.3), ..LoadStart::default() };
    history.commit(&rows, start.cascade);
    for writer in matrix.writers(logseq as usize) {
        assert_eq!(writer.load_text(start.clone(), &rows.iter().join("\n")).await.unwrap(), logseq);
    }
}

fn random_row(history: &History, rng: &mut StdRng) -> Value {
    let old_edge = history.records.choose(rng).map(|record| &record.cells).filter(|cells| cells["kind"] == "edge");
    let (mut row, odds_of_delete) = match old_edge {
        _ if rng.random_bool(0.4) => (json!({"id": node(rng)}), 0.15),
        Some(old) if rng.random_bool(0.6) => (
            json!({"from": old["from_node"], "type": old["edge_type"], "to": old["to_node"], "role": old["role"]}),
            0.6,
        ),
        _ => (json!({"from": node(rng), "to": node(rng), "role": pick(rng, &ROLES)}), 0.05),
    };
    if row.get("type").is_none() {
        row["type"] = kind_of_thing(rng, history.newest >= LATE);
    }
    row["attrs"] = json!({});
    maybe(rng, 0.8, &mut row["attrs"], "n", |rng| json!(rng.random_range(-2..4)));
    maybe(rng, 0.8, &mut row["attrs"], "s", |rng| json!(pick(rng, &WORDS)));
    maybe(rng, odds_of_delete, &mut row, "op", |_| json!("delete"));
    row
}

/// Generates a valid plan: a DAG of operators that emit records, optionally followed by a chain of operators such as
/// projections and aggregations.
pub fn random_plan(history: &History, rng: &mut StdRng) -> Value {
    let snapshot = if rng.random_bool(0.7) { history.newest } else { rng.random_range(0..=history.newest) };
    let mut builder = PlanBuilder { history, snapshot, operators: Vec::new() };
    let levels = rng.random_range(0..=4);
    let mut last = builder.records(rng, levels);
    if rng.random_bool(0.1) {
        last = builder.traversal(rng, 0);
        let count = json!([{"function": "count_distinct", "column": "node_id"}]);
        builder.add(rng, json!({"op_type": "Aggregation", "inputs": [last], "aggregates": count}));
    } else if rng.random_bool(0.15) {
        let levels = rng.random_range(0..=1);
        last = builder.records(rng, levels);
        let of_type = ["kind", "type_tag", "edge_type", "type_name"].into_iter().filter(|_| rng.random_bool(0.4));
        let group_by = of_type.collect_vec();
        let count = json!([{"function": "count"}]);
        builder
            .add(rng, json!({"op_type": "Aggregation", "inputs": [last], "group_by": group_by, "aggregates": count}));
    } else {
        builder.reshape(rng, last);
    }
    let mut operators = builder.feeding_the_last();
    operators.shuffle(rng);
    json!({"plan_version": 1, "snapshot": snapshot, "operators": operators})
}

struct PlanBuilder<'a> {
    history: &'a History,
    snapshot: u64,
    /// The operators, indexed by id.
    operators: Vec<Value>,
}

/// The columns that a generated operator may use: `all` can be compared, and the subset `numbers` can also be summed.
struct Columns {
    all: Vec<String>,
    numbers: Vec<String>,
}

impl Columns {
    fn of_records() -> Self {
        let numbers = ["logseq", "type_tag", "edge_type", "depth", N].map(str::to_owned).to_vec();
        let others = "kind tombstone artifact_id tgk_edge_id from_node to_node role type_name node_id node_id depth";
        let others = others.split(' ').chain(VALUES.map(|(sql, _)| sql)).map(str::to_owned);
        Self { all: others.chain(numbers.clone()).collect(), numbers }
    }

    /// Picks some columns, renames them, and replaces this set with the renamed columns.
    fn project(&mut self, rng: &mut StdRng, most: usize, stem: &str) -> Vec<String> {
        let picked = some(rng, most, |rng| pick(rng, &self.all));
        self.all = (0..picked.len()).map(|at| format!("{stem}{at}")).collect();
        let pairs = picked.iter().zip(&self.all);
        self.numbers =
            pairs.clone().filter(|(old, _)| self.numbers.contains(old)).map(|(_, new)| new.clone()).collect();
        pairs.map(|(old, new)| format!("{old} AS {new}")).collect()
    }
}

impl PlanBuilder<'_> {
    fn add(&mut self, rng: &mut StdRng, mut operator: Value) -> usize {
        let oldest = if operator.get("index").is_some() { INDEXED } else { self.snapshot / 2 };
        maybe(rng, 0.12, &mut operator, "snapshot", |rng| json!(rng.random_range(oldest..=self.snapshot)));
        operator["op_id"] = json!(self.operators.len());
        self.operators.push(operator);
        self.operators.len() - 1
    }

    fn feeding_the_last(self) -> Vec<Value> {
        let mut wanted = vec![json!(self.operators.len() - 1)];
        let feeds = |operator: &Value| {
            wanted.contains(&operator["op_id"]) && {
                wanted.extend_from_slice(super::items(&operator["inputs"]));
                true
            }
        };
        self.operators.into_iter().rev().filter(feeds).collect()
    }

    /// Returns the id of an operator that emits records. The operator is either new or reused from earlier in the plan.
    fn records(&mut self, rng: &mut StdRng, levels: u32) -> usize {
        if !self.operators.is_empty() && rng.random_bool(0.35) {
            return rng.random_range(0..self.operators.len());
        }
        if rng.random_bool(0.25) {
            return self.traversal(rng, levels);
        }
        if levels == 0 {
            let scan = self.scan(rng);
            return self.add(rng, scan);
        }
        let kinds = ["SIMDFilter", "TombstoneShadow", "IndexFilter", "Merge", "Merge", "ShardDispatch", "LimitOffset"];
        let kind = pick(rng, &kinds);
        let mut operator = match kind {
            "SIMDFilter" | "IndexFilter" => json!({"constraints": self.constraints(rng, false)}),
            "LimitOffset" => limit_offset(rng, &Columns::of_records()),
            _ => json!({}),
        };
        let most = if matches!(kind, "Merge" | "ShardDispatch") { 3 } else { 1 };
        (operator["op_type"], operator["inputs"]) = (json!(kind), self.inputs(rng, most, levels));
        self.add(rng, operator)
    }

    fn inputs(&mut self, rng: &mut StdRng, most: usize, levels: u32) -> Value {
        some(rng, most, |rng| self.records(rng, levels - 1)).into_iter().unique().collect()
    }

    fn scan(&self, rng: &mut StdRng) -> Value {
        let mut scan = json!({"op_type": "SegmentScan"});
        maybe(rng, 0.3, &mut scan, "constraints", |rng| self.constraints(rng, false));
        if self.history.indexed.is_none_or(|since| since > self.snapshot) || rng.random_bool(0.7) {
            maybe(rng, 0.6, &mut scan, "source", |rng| json!(pick(rng, &["artifacts", "edges", "all"])));
            return scan;
        }
        scan["index"] = json!("by_word");
        maybe(rng, 0.5, &mut scan, "descending", |rng| json!(rng.random_bool(0.7)));
        maybe(rng, 0.4, &mut scan, "prefix", |rng| json!([rng.random_bool(0.8).then(|| pick(rng, &WORDS))]));
        let is_number = scan.get("prefix").is_some();
        for bound in ["lower", "upper"] {
            let value = if is_number { json!(rng.random_range(-2..4)) } else { json!(pick(rng, &WORDS)) };
            maybe(rng, 0.25, &mut scan, bound, |rng| json!({"value": value, "inclusive": rng.random_bool(0.5)}));
        }
        scan
    }

    fn traversal(&mut self, rng: &mut StdRng, levels: u32) -> usize {
        let mut walk = json!({"op_type": "TGKTraversal"});
        if levels > 0 {
            walk["inputs"] = self.inputs(rng, 2, levels);
        }
        maybe(rng, if levels > 0 { 0.3 } else { 1.0 }, &mut walk, "start", |rng| json!(some(rng, 3, node)));
        maybe(rng, 0.7, &mut walk, "traversal_depth", |rng| json!(rng.random_range(1..=3)));
        maybe(rng, 0.8, &mut walk, "direction", |rng| json!(pick(rng, &["from", "to", "both"])));
        maybe(rng, 0.5, &mut walk, "emit", |rng| json!(pick(rng, &["edges", "artifacts"])));
        maybe(rng, 0.4, &mut walk, "constraints", |rng| self.constraints(rng, true));
        self.add(rng, walk)
    }

    fn constraints(&self, rng: &mut StdRng, of_walk: bool) -> Value {
        let mut constraints = json!({});
        let of_edges = "edge_type edge_type role from_node to_node tgk_edge_id logseq_min logseq_max where where";
        let others = "type_tag type_tag artifact_id node_id node_id kind".split(' ').filter(|_| !of_walk);
        let fields = of_edges.split(' ').chain(others).collect_vec();
        for _ in 0..pick(rng, &[0, 1, 1, 1, 1, 2]) {
            let field = pick(rng, &fields);
            let edge_ids = self.history.records.iter().filter_map(|record| record.cells["tgk_edge_id"].as_str());
            constraints[field] = match field {
                "logseq_min" | "logseq_max" => json!(rng.random_range(0..=self.snapshot + 1)),
                "where" => json!(pick(rng, if of_walk { &CONDITIONS[..STORED_CONDITIONS] } else { &CONDITIONS }).0),
                _ if rng.random_bool(0.05) => json!([]),
                "type_tag" | "edge_type" => json!(some(rng, 3, |rng| kind_of_thing(rng, true))),
                "kind" => json!(some(rng, 2, |rng| pick(rng, &["artifact", "edge"]))),
                "role" => json!([pick(rng, &ROLES)]),
                "tgk_edge_id" => json!(edge_ids.choose_multiple(rng, 25)),
                _ => json!(some(rng, 12, node)),
            };
        }
        constraints
    }

    fn reshape(&mut self, rng: &mut StdRng, mut last: usize) {
        let mut columns = Columns::of_records();
        for _ in 0..pick(rng, &[0, 0, 1, 1, 2, 3]) {
            let kind = pick(rng, &["Projection", "Aggregation", "Aggregation", "LimitOffset", "ShardDispatch"]);
            let mut operator = match kind {
                "Projection" => json!({"projections": columns.project(rng, 4, "c")}),
                "Aggregation" => aggregation(rng, &mut columns),
                "LimitOffset" => limit_offset(rng, &columns),
                _ => json!({}),
            };
            (operator["op_type"], operator["inputs"]) = (json!(kind), json!([last]));
            last = self.add(rng, operator);
        }
        if self.operators[last].get("projections").is_none() {
            maybe(rng, 0.2, &mut self.operators[last], "projections", |rng| json!(columns.project(rng, 3, "last")));
        }
    }
}

fn limit_offset(rng: &mut StdRng, columns: &Columns) -> Value {
    let mut operator = json!({});
    let key = |rng: &mut StdRng| json!({"column": pick(rng, &columns.all), "descending": rng.random_bool(0.5)});
    maybe(rng, 0.7, &mut operator, "order_by", |rng| json!(some(rng, 2, key)));
    maybe(rng, 0.7, &mut operator, "limit", |rng| json!(pick(rng, &[0, 1, 3, 5, 10, 10, 30, 30, 1000])));
    maybe(rng, 0.4, &mut operator, "offset", |rng| json!(rng.random_range(0..5)));
    operator
}

fn aggregation(rng: &mut StdRng, columns: &mut Columns) -> Value {
    let mut calls = some(rng, 3, |rng| match pick(rng, &["count", "count_distinct", "sum", "min", "max", "union"]) {
        "sum" if columns.numbers.is_empty() => json!({"function": "count"}),
        "sum" => json!({"function": "sum", "column": pick(rng, &columns.numbers)}),
        function => json!({"function": function, "column": pick(rng, &columns.all)}),
    });
    calls = calls.into_iter().unique().collect();
    calls.push(json!({"function": "count", "as": "rows"}));
    let group_by = if rng.random_bool(0.7) { columns.project(rng, 2, "group") } else { Vec::new() };
    if group_by.is_empty() {
        *columns = Columns { all: Vec::new(), numbers: Vec::new() };
    }
    columns.all.push("rows".to_owned());
    columns.numbers.push("rows".to_owned());
    json!({"group_by": group_by, "aggregates": calls})
}
