//! The model of every operator except the traversal.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use itertools::Itertools;
use serde_json::{Value, json};

use super::formula::{compare, evaluate};
use super::history::{History, Key, Record};
use super::traversal::traverse;
use super::{items, text};

/// Computes the rows of a valid plan. The plan's DAG must be given by the operators' `inputs`, and each input must have
/// a lower id than the operator that reads it.
pub fn answer(history: &History, plan: &Value) -> Vec<Value> {
    let id = |value: &Value| value.as_u64().unwrap();
    let operators: BTreeMap<_, _> = items(&plan["operators"]).iter().map(|each| (id(&each["op_id"]), each)).collect();
    let mut streams = BTreeMap::<u64, Vec<Record>>::new();
    for (op_id, operator) in &operators {
        let at = operator["snapshot"].as_u64().or(plan["snapshot"].as_u64()).unwrap_or(history.newest);
        let inputs = items(&operator["inputs"]);
        let fed = inputs.iter().flat_map(|input| &streams[&id(input)]).filter(|row| row.logseq <= at).cloned();
        let fed = fed.collect_vec();
        let constraints = &operator["constraints"];
        let passes = |record: &Record| meets(history, constraints, record, at);
        let is_visible = |record: &Record| history.is_visible(record, at);
        let mut rows = match text(&operator["op_type"]) {
            "SegmentScan" => scan(history, operator, at).into_iter().filter(passes).collect(),
            "SIMDFilter" => fed.into_iter().filter(passes).collect(),
            "TombstoneShadow" => fed.into_iter().filter(is_visible).collect(),
            "IndexFilter" => fed.into_iter().filter(is_visible).filter(passes).collect(),
            "ShardDispatch" if inputs.len() == 1 => fed,
            "Merge" | "ShardDispatch" => merge(fed),
            "TGKTraversal" => {
                let inherited = match inputs.iter().map(|input| operators[&id(input)]).exactly_one() {
                    Ok(filter) if filter["op_type"] == "IndexFilter" => {
                        json!({"edge_type": filter["constraints"]["edge_type"], "role": filter["constraints"]["role"]})
                    }
                    _ => Value::Null,
                };
                traverse(history, operator, operator.get("constraints").unwrap_or(&inherited), &fed, at)
            }
            "Projection" => fed,
            "Aggregation" => aggregation(operator, &fed),
            "LimitOffset" => limit_offset(operator, fed),
            other => panic!("{other} is no operator"),
        };
        if let Some(projections) = operator.get("projections") {
            for row in &mut rows {
                row.cells = items(projections).iter().map(|column| evaluate(text(column), &row.cells)).collect();
            }
        }
        streams.insert(*op_id, rows);
    }
    streams.pop_last().unwrap().1.into_iter().map(|row| row.cells).collect()
}

pub fn meets(history: &History, constraints: &Value, record: &Record, at: u64) -> bool {
    constraints.as_object().into_iter().flatten().all(|(field, wanted)| match field.as_str() {
        "logseq_min" => Some(record.logseq) >= wanted.as_u64(),
        "logseq_max" => Some(record.logseq) <= wanted.as_u64(),
        "where" => evaluate(text(wanted), &record.cells).1 == true,
        _ if items(wanted).is_empty() => true,
        "type_tag" | "edge_type" => {
            items(wanted).iter().filter_map(|given| history.tag(given, at)).any(|tag| record.cells[field] == tag)
        }
        _ => items(wanted).contains(&record.cells[field]),
    })
}

fn scan(history: &History, operator: &Value, at: u64) -> Vec<Record> {
    if operator.get("index").is_some() {
        return index_range(history, operator, at);
    }
    let is_read = |record: &&Record| match record.key {
        Key::Artifact(_) => operator["source"] != "edges",
        Key::Edge { .. } => operator["source"] != "artifacts",
    };
    history.records.iter().filter(|record| record.logseq <= at).filter(is_read).cloned().collect()
}

/// Models a range scan of the tests' only index, which covers type 1 and is keyed on `s:text,n:int desc`.
fn index_range(history: &History, operator: &Value, at: u64) -> Vec<Record> {
    let components = |record: &Record| ["s", "n"].map(|name| record.cells["attrs"][name].clone());
    let prefix = items(&operator["prefix"]);
    let is_inside = |record: &&Record| {
        let within = |(field, side): (&str, Ordering)| {
            operator.get(field).is_none_or(|bound| {
                let value = &components(record)[prefix.len()];
                let order = compare(value, &bound["value"]);
                !value.is_null() && (order == side || order.is_eq() && bound["inclusive"] == true)
            })
        };
        components(record).starts_with(prefix)
            && [("lower", Ordering::Greater), ("upper", Ordering::Less)].into_iter().all(within)
    };
    let covered = history.visible(at).filter(|record| record.cells["type_tag"] == 1).filter(is_inside).cloned();
    let sorted = covered.sorted_by(|a, b| {
        let [a_s, a_n] = components(a);
        let [b_s, b_n] = components(b);
        compare(&a_s, &b_s).then(compare(&b_n, &a_n)).then(a.key.cmp(&b.key))
    });
    if operator["descending"] == true { sorted.rev().collect() } else { sorted.collect() }
}

fn merge(records: Vec<Record>) -> Vec<Record> {
    let rank = |Record { logseq, key, cells }: &Record| {
        (*logseq, key.clone(), cells["depth"].as_u64().unwrap_or(u64::MAX), text(&cells["node_id"]).to_owned())
    };
    records.into_iter().sorted_by_key(rank).dedup_by(|a, b| (a.logseq, &a.key) == (b.logseq, &b.key)).collect()
}

fn aggregation(operator: &Value, rows: &[Record]) -> Vec<Record> {
    let columns = items(&operator["group_by"]);
    let group_of = |row: &Record| columns.iter().map(|column| evaluate(text(column), &row.cells)).collect_vec();
    let mut groups = if columns.is_empty() { vec![Vec::new()] } else { rows.iter().map(group_of).unique().collect() };
    groups.sort_by(|a, b| a.iter().zip(b).fold(Ordering::Equal, |order, (a, b)| order.then(compare(&a.1, &b.1))));
    let summary = |group: Vec<(String, Value)>| {
        let members = rows.iter().filter(|row| group_of(row) == group).collect_vec();
        let results = items(&operator["aggregates"]).iter().map(|call| aggregate(call, &members));
        // A group is not a stored record, so it gets logseq 0, which every snapshot includes.
        Record { logseq: 0, key: Key::Artifact(String::new()), cells: group.into_iter().chain(results).collect() }
    };
    groups.into_iter().map(summary).collect()
}

fn aggregate(call: &Value, rows: &[&Record]) -> (String, Value) {
    let function = text(&call["function"]);
    let column = call["column"].as_str();
    let values = rows.iter().map(|row| column.map_or(json!(1), |column| evaluate(column, &row.cells).1));
    let values = values.filter(|value| !value.is_null()).sorted_by(compare).collect_vec();
    let result = match function {
        "count" => json!(values.len()),
        "count_distinct" => json!(values.iter().dedup().count()),
        "sum" => json!(values.iter().map(|value| value.as_i64().unwrap()).sum1::<i64>()),
        "min" => json!(values.first()),
        "max" => json!(values.last()),
        "union" => values.into_iter().dedup().collect(),
        other => panic!("{other} is no function"),
    };
    (call["as"].as_str().map_or_else(|| [function].into_iter().chain(column).join("_"), str::to_owned), result)
}

fn limit_offset(operator: &Value, mut rows: Vec<Record>) -> Vec<Record> {
    // Stable-sorting by each key, from the last to the first, is equivalent to one sort by all the keys.
    for key in items(&operator["order_by"]).iter().rev() {
        let value = |row: &Record| evaluate(text(&key["column"]), &row.cells).1;
        rows.sort_by(|a, b| match compare(&value(a), &value(b)) {
            order if key["descending"] == true => order.reverse(),
            order => order,
        });
    }
    let count = |field| operator[field].as_u64().map(|count| count as usize);
    rows.into_iter().skip(count("offset").unwrap_or(0)).take(count("limit").unwrap_or(usize::MAX)).collect()
}
