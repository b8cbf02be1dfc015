use std::collections::{BTreeMap, BTreeSet};

use backsight_store::limits::MAX_ATTRS_BYTES;
use backsight_store::{ArtifactState, Result};
use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::runs::MAX_RECENT_RUNS;
use super::{Event, Graph, apply, split};

#[derive(Clone, Debug, Default)]
struct Memory {
    artifacts: BTreeMap<String, ArtifactState>,
    edges: BTreeSet<[String; 3]>,
    writes: usize,
}

impl Graph for Memory {
    fn artifact(&mut self, id: &str) -> Result<Option<ArtifactState>> {
        Ok(self.artifacts.get(id).cloned())
    }

    fn successors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        Ok(self
            .edges
            .iter()
            .filter(|edge| edge[0] == node && edge[1] == type_name)
            .map(|edge| edge[2].clone())
            .collect())
    }

    fn predecessors(&mut self, node: &str, type_name: &str) -> Result<Vec<String>> {
        Ok(self
            .edges
            .iter()
            .filter(|edge| edge[2] == node && edge[1] == type_name)
            .map(|edge| edge[0].clone())
            .collect())
    }

    fn put_artifact(&mut self, id: &str, _: &str, noted: &ArtifactState) -> Result<()> {
        self.writes += 1;
        self.artifacts.insert(id.to_owned(), noted.clone());
        Ok(())
    }

    fn put_edge(&mut self, edge: [&str; 3], delete: bool) -> Result<()> {
        self.writes += 1;
        let edge = edge.map(str::to_owned);
        assert!(if delete { self.edges.remove(&edge) } else { self.edges.insert(edge) }, "a needless write");
        Ok(())
    }
}

impl Memory {
    fn after<'a>(events: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut memory = Self::default();
        for event in events {
            memory.take(event);
        }
        memory
    }

    /// Whether the event changed anything.
    fn take(&mut self, event: &Value) -> bool {
        let before = self.writes;
        apply(&[event.to_string().parse().unwrap()], self).unwrap();
        self.writes > before
    }

    /// The datasets of the job, as `inputs>outputs`.
    fn flow(&self) -> String {
        let names = |kind: &str, end: usize| {
            self.edges.iter().filter(|edge| edge[1] == kind).map(|edge| edge[end].replace("dataset:db:", "")).join("")
        };
        format!("{}>{}", names("input_of", 0), names("produced", 2))
    }

    fn attrs(&self, id: &str) -> Value {
        serde_json::from_str(&self.artifacts[id].attrs).unwrap()
    }
}

/// An event of the job `etl`. `flow` is like `ab>c`, with a letter for each dataset.
fn event(phase: &str, run: impl ToString, second: usize, flow: &str) -> Value {
    let datasets = |names: &str| names.chars().map(|name| json!({"namespace": "db", "name": name})).collect_vec();
    let (inputs, outputs) = flow.split_once('>').unwrap_or_default();
    json!({
        "eventType": phase, "eventTime": format!("2025-01-01T00:{:02}:{:02}Z", second / 60, second % 60),
        "run": {"runId": run.to_string()}, "job": {"namespace": "ops", "name": "etl"},
        "inputs": datasets(inputs), "outputs": datasets(outputs),
    })
}

fn with_facets(mut event: Value, facets: Value) -> Value {
    event["job"]["facets"] = facets;
    event
}

#[track_caller]
fn in_any_order(events: &[Value], flow: &str) {
    for order in events.iter().permutations(events.len()) {
        let mut memory = Memory::after(order.iter().copied());
        assert_eq!(memory.flow(), flow, "{order:#?}");
        assert!(!events.iter().any(|event| memory.take(event)));
    }
}

#[test]
fn the_events_of_a_run_add_up() {
    in_any_order(&[event("START", 1, 0, "a>"), event("RUNNING", 1, 1, "b>"), event("COMPLETE", 1, 2, ">c")], "ab>c");
    in_any_order(&[event("START", 1, 0, "a>b"), event("COMPLETE", 1, 2, ""), event("OTHER", 1, 3, "c>")], "ac>b");
}

#[test]
fn a_completed_run_deletes_the_edges_that_it_did_not_name() {
    in_any_order(&[event("COMPLETE", 1, 0, "ab>c"), event("START", 2, 1, "bd>"), event("COMPLETE", 2, 2, "")], "bd>");
}

#[test]
fn a_run_that_is_open_or_failed_or_named_nothing_deletes_nothing() {
    for phase in ["START", "RUNNING", "FAIL", "ABORT", "OTHER"] {
        in_any_order(&[event("COMPLETE", 1, 0, "a>b"), event(phase, 2, 1, "c>"), event("COMPLETE", 3, 2, "")], "ac>b");
    }
}

#[test]
fn the_run_that_began_last_is_the_newer_whichever_ends_last() {
    let older = [event("START", 9, 0, "a>"), event("COMPLETE", 9, 5, ">b")];
    in_any_order(&[older.clone(), [event("START", 2, 1, "c>"), event("COMPLETE", 2, 2, ">d")]].concat(), "c>d");
    in_any_order(&[&older[..], &[event("START", 2, 1, "c>")]].concat(), "ac>b");
}

#[test]
fn a_job_event_is_a_whole_run_and_a_dataset_event_has_no_edges() {
    let mut described = event("", "", 1, "c>d");
    described.as_object_mut().unwrap().retain(|field, _| !["run", "eventType"].contains(&field.as_str()));
    let dataset = json!({"namespace": "s3://b:9000", "name": "x", "facets": {"schema": {"fields": []}}});
    let events = [event("COMPLETE", 1, 0, "a>b"), described, json!({"eventTime": "2025-01-01", "dataset": dataset})];
    in_any_order(&events, "c>d");
    let attrs = Memory::after(&events).attrs("dataset:s3://b:9000:x");
    assert_eq!(attrs, json!({"namespace": "s3://b:9000", "name": "x", "schema": {"fields": []}}));
}

#[test]
fn forgotten_runs_keep_their_edges_and_their_repeats_change_nothing() {
    let failures = (1..3 * MAX_RECENT_RUNS).map(|run| event("FAIL", run, run, if run == 1 { "c>" } else { "" }));
    let events = [event("COMPLETE", 0, 0, "a>b")].into_iter().chain(failures).collect_vec();
    let mut memory = Memory::after(&events);
    assert_eq!(memory.flow(), "ac>b");
    assert!(memory.artifacts["job:ops:etl"].memo.len() < 100 * MAX_RECENT_RUNS + 200);
    assert!(!events.iter().any(|event| memory.take(event)));
    memory.take(&event("COMPLETE", "last", 999, "a>"));
    assert_eq!(memory.flow(), "a>");
}

#[test]
fn of_the_edges_that_a_user_loaded_only_those_to_datasets_are_deleted() {
    let edges = ["dataset:db:z", "table:t"].map(|from| [from, "input_of", "job:ops:etl"].map(str::to_owned));
    let mut memory = Memory { edges: edges.into(), ..Memory::default() };
    memory.take(&event("START", 1, 0, "a>"));
    assert_eq!(memory.flow(), "aztable:t>");
    memory.take(&event("COMPLETE", 1, 1, ""));
    assert_eq!(memory.flow(), "atable:t>");
}

#[test]
fn each_facet_is_as_its_latest_event_says_and_a_deleted_one_stays_deleted() {
    let events = [
        with_facets(event("START", 1, 0, ""), json!({"sql": {"v": 1}, "owner": {"v": 1}, "name": {}, "none": null})),
        with_facets(event("COMPLETE", 1, 1, ""), json!({"sql": {"v": 2}, "doc": {"v": 2}})),
        with_facets(event("START", 2, 2, ""), json!({"doc": {"_deleted": true}})),
    ];
    let run = json!({"id": "2", "state": "START", "began": "2025-01-01T00:00:02Z"});
    let want =
        json!({"namespace": "ops", "name": "etl", "run": run, "sql": {"v": 2}, "owner": {"v": 1}, "facet:name": {}});
    for order in events.iter().permutations(events.len()) {
        assert_eq!(Memory::after(order).attrs("job:ops:etl"), want);
    }
}

#[test]
fn an_older_run_that_ends_late_undoes_no_facet() {
    let said = |phase, run: usize, second| with_facets(event(phase, run, second, ""), json!({"sql": {"run": run}}));
    let memory = Memory::after(&[said("START", 1, 0), said("START", 2, 1), said("COMPLETE", 1, 2)]);
    assert_eq!(memory.attrs("job:ops:etl")["sql"], json!({"run": 2}));
}

#[test]
fn facets_that_do_not_fit_give_way_largest_first() {
    let facet = |bytes: usize| json!({"text": "x".repeat(bytes - 11)});
    let facets = json!({"a": facet(MAX_ATTRS_BYTES / 2), "b": facet(MAX_ATTRS_BYTES / 2 + 1), "c": facet(20)});
    let large = with_facets(event("START", 1, 0, "a>"), facets.clone());
    let mut memory = Memory::after([&large]);
    let attrs = memory.attrs("job:ops:etl");
    assert_eq!(attrs["b"], json!({"_omitted_bytes": MAX_ATTRS_BYTES / 2 + 1}));
    assert!(attrs["a"] == facets["a"] && attrs["c"] == facets["c"] && memory.flow() == "a>" && !memory.take(&large));
}

#[test]
fn numbers_in_facets_keep_their_digits() {
    let text = with_facets(event("START", 1, 0, ""), json!({"f": {"n": 7}})).to_string();
    let mut memory = Memory::default();
    apply(&[text.replace(":7", ": 12345678901234567890.10").parse().unwrap()], &mut memory).unwrap();
    assert!(memory.artifacts["job:ops:etl"].attrs.contains(r#""f":{"n":12345678901234567890.10}"#));
}

#[test]
fn the_memo_is_stored_as_it_always_was() {
    let memory = Memory::after([&with_facets(event("COMPLETE", "r", 0, "a>"), json!({"f": {"_deleted": true}}))]);
    let stored = concat!(
        r#"{"stamps":{"f":[[1735689600000000,1735689600000000,"COMPLETE"],0]},"runs":{"links":[["input","dataset:db:a"]],"#,
        r#""recent":[{"id":"r","first":1735689600000000,"last":1735689600000000,"phase":"COMPLETE","named":[0]}],"#,
        r#""forgotten":null}}"#
    );
    assert_eq!(memory.artifacts["job:ops:etl"].memo, stored);
}

#[test]
fn a_refusal_names_the_field() {
    let deep = (0..63).fold(json!({}), |inner, _| json!({"a": inner}));
    for (pointer, value, message) in [
        ("/eventTime", json!(null), "`eventTime` is missing"),
        ("/eventTime", json!("noon"), "`eventTime` must be a time"),
        ("/eventType", json!("DONE"), "`eventType` must be START"),
        ("/run", json!(null), "`run` is missing"),
        ("/run/runId", json!(7), "`run.runId` must be a string"),
        ("/job", json!([]), "`job` must be an object"),
        ("/job/namespace", json!(""), "`job.namespace` may not be empty"),
        ("/job/name", json!("n".repeat(5000)), "`job.name` makes an id of 5008 bytes"),
        ("/job/facets", json!({"sql": 1}), "`job.facets.sql` must be an object"),
        ("/job/facets", json!({"sql": {"_deleted": 1}}), "`job.facets.sql._deleted` must be true or false"),
        ("/job/facets", json!({"plan": deep}), "`job.facets.plan` cannot be stored"),
        ("/inputs", json!({}), "`inputs` must be an array"),
        ("/outputs/1/name", json!(null), "`outputs[1].name` is missing"),
        ("", json!(3), "an event must be a JSON object"),
    ] {
        let mut bad = with_facets(event("START", 1, 0, "a>bc"), json!({}));
        *bad.pointer_mut(pointer).unwrap() = value;
        let error = bad.to_string().parse::<Event>().unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn a_document_is_one_event_or_an_array_or_lines() {
    assert_eq!(split("\n{\n}\n").unwrap(), [(2, "{\n}")]);
    assert_eq!(split("[{},\n {\"a\": 1}]\r\n\r\n{}").unwrap(), [(1, "{}"), (2, "{\"a\": 1}"), (4, "{}")]);
    assert!(split(" ").unwrap().is_empty());
    assert!(split("{}\n{").unwrap_err().to_string().contains("line 2"));
}

/// Generates the events of up to five runs, in random order. The runs are 10 seconds apart and last up to
/// `run_seconds`, so they can overlap if that is more than 10.
fn shuffled_history(run_seconds: usize) -> impl Strategy<Value = Vec<Value>> {
    let phase = prop::sample::select(vec!["START", "RUNNING", "COMPLETE", "COMPLETE", "FAIL", "OTHER"]);
    let one =
        (phase, 0..5_usize, 0..run_seconds, "[abc]{0,2}>[cd]?", 0..3).prop_map(|(phase, run, second, flow, v)| {
            let facet = if v == 0 { json!({"_deleted": true}) } else { json!({"v": v}) };
            with_facets(event(phase, run, 10 * run + second, &flow), json!({"f": facet}))
        });
    prop::collection::vec(one, 1..14)
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn edges_never_depend_on_the_order_of_arrival(events in shuffled_history(40)) {
        prop_assert_eq!(Memory::after(&events).edges, Memory::after(events.iter().rev()).edges);
    }

    #[test]
    fn nothing_depends_on_order_or_batching_or_repeats_if_runs_do_not_overlap(events in shuffled_history(3)) {
        let mut singly = Memory::after(&events);
        let mut together = Memory::default();
        apply(&events.iter().map(|event| event.to_string().parse().unwrap()).collect_vec(), &mut together).unwrap();
        prop_assert_eq!((&singly.artifacts, &singly.edges), (&together.artifacts, &together.edges));
        prop_assert!(!events.iter().any(|event| singly.take(event)));
    }
}
