//! Tests which tasks are sent to workers, and how tasks and answers are validated.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, UInt16Array, UInt32Array};
use arrow::datatypes::{Field, Schema};
use itertools::Itertools;
use serde_json::{Value, json};

use super::fixtures::{Remote, Row, ledger, plan, row};
use crate::{Netted, NettingError, Plan, Result, Workers, solve, solve_task};

fn partition(inner: Value) -> Value {
    json!({"op": "partition", "by": "key", "inner": inner})
}

fn two_pairs() -> [Row; 4] {
    [row(5), row(-5), row(7), row(-7)].map(|row| row.key("a").memo("INV1").local(1))
}

/// Two workers that answer each task with the given function.
struct ScriptedWorkers<F>(F);

impl<F: Fn(RecordBatch) -> Result<RecordBatch> + Sync> Workers for ScriptedWorkers<F> {
    fn count(&self) -> usize {
        2
    }

    fn run(&self, tasks: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        tasks.into_iter().map(&self.0).collect()
    }
}

fn through(plan: &Plan, work: impl Fn(RecordBatch) -> Result<RecordBatch> + Sync) -> Result<Netted> {
    solve(plan, &ledger(plan, &two_pairs(), 4), &ScriptedWorkers(work), &|| false)
}

fn replace(batch: &RecordBatch, name: &str, values: &ArrayRef) -> RecordBatch {
    let schema = batch.schema();
    let columns = schema.fields().iter().zip(batch.columns()).map(|(field, old)| {
        let values = if field.name() == name { values } else { old };
        (Field::new(field.name(), values.data_type().clone(), true), values.clone())
    });
    let (fields, columns): (Vec<_>, Vec<_>) = columns.unzip();
    RecordBatch::try_new(Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone())), columns).unwrap()
}

fn with_metadata(batch: &RecordBatch, key: &str, value: &str) -> RecordBatch {
    let mut schema = Schema::clone(&batch.schema());
    schema.metadata.insert(key.into(), value.into());
    RecordBatch::try_new(Arc::new(schema), batch.columns().to_vec()).unwrap()
}

#[test]
fn only_outermost_partitions_outside_windows_are_spread() {
    let calls = |root: Value, count| {
        let plan = plan(&root);
        let workers = Remote::new(&plan, count);
        solve(&plan, &ledger(&plan, &two_pairs(), 4), &workers, &|| false).unwrap();
        workers.calls.load(Ordering::Relaxed)
    };
    let inner = partition(json!({"op": "exact"}));
    assert_eq!(calls(partition(inner.clone()), 3), 1);
    assert_eq!(calls(inner.clone(), 1), 0);
    assert_eq!(calls(json!({"op": "windowed", "order": "day", "width": 1, "inner": inner}), 3), 0);
}

#[test]
fn a_task_has_only_the_attributes_that_it_reads() {
    let steps = json!([partition(json!({"op": "signal", "signals": "memo"})), {"op": "running_zero", "order": "day"}]);
    let plan = plan(&json!({"op": "seq", "steps": steps}));
    let work = |task: RecordBatch| {
        let names = task.schema_ref().fields().iter().map(|field| field.name()).collect_vec();
        assert_eq!(names, ["amount", "scalars.3", "tokens.4"]);
        solve_task(&plan, &task, &|| false)
    };
    through(&plan, work).unwrap();
}

#[test]
fn a_malformed_task_is_an_error() {
    let plan =
        plan(&partition(json!({"op": "pivot", "amount": "local", "inner": {"op": "signal", "signals": "memo"}})));
    let (zeros, nulls): (ArrayRef, ArrayRef) =
        (Arc::new(Int64Array::from(vec![0; 4])), Arc::new(Int64Array::new_null(4)));
    let work = |task: RecordBatch| {
        let broken = [
            with_metadata(&task, "node", "0"),
            with_metadata(&task, "node", "99"),
            with_metadata(&task, "version", "0"),
            replace(&task, "amount", &zeros),
            replace(&task, "amount", &nulls),
            replace(&task, "scalars.0", &zeros),
            replace(&task, "tokens.4", &zeros),
            task.project(&[0]).unwrap(),
            RecordBatch::new_empty(Arc::new(Schema::empty())),
        ];
        for task in broken {
            assert!(matches!(solve_task(&plan, &task, &|| false), Err(NettingError::Malformed(_))), "{task:?}");
        }
        solve_task(&plan, &task, &|| false)
    };
    through(&plan, work).unwrap();
}

#[test]
fn an_answer_that_does_not_add_up_is_an_error() {
    let plan = plan(&partition(json!({"op": "exact"})));
    let faults: [(&str, ArrayRef); 6] = [
        ("row", Arc::new(UInt32Array::from(vec![0, 1, 2, 4]))),
        ("amount", Arc::new(Int64Array::from(vec![5, -5, 7, -6]))),
        ("amount", Arc::new(Int64Array::from(vec![5, -5, 7, i64::MAX]))),
        ("stage", Arc::new(UInt16Array::from(vec![0, 0, 1, 1]))),
        ("last", Arc::new(BooleanArray::from(vec![false; 4]))),
        ("last", Arc::new(UInt16Array::from(vec![0; 4]))),
    ];
    for (name, values) in faults {
        let result = through(&plan, |task| Ok(replace(&solve_task(&plan, &task, &|| false)?, name, &values)));
        assert!(matches!(result, Err(NettingError::Malformed(_))), "{name}: {values:?}");
    }
}
