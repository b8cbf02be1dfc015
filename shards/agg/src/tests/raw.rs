//! The different forms that a raw manifest and its entries may take.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::raw::slices;

fn read(entries: Value) -> Vec<crate::raw::Slice> {
    slices(json!({"version": 3, "slices": entries}).to_string().as_bytes()).unwrap()
}

#[test]
fn slices_come_once_each_and_oldest_first_with_ties_by_hash() {
    let found = read(json!({
        "X:1m:9:5": {"slice_id": "f", "status": "OK", "start_ms": null, "first_ts": null},
        "X:1m:8:5": {"slice_hash": "b", "slice_status": "Complete", "start_ms": 2, "first_ts": 99},
        "X:1m:7:5": {"slice_id": "a", "status": "PARTIAL", "first_ts": "2"},
        "X:1m:6:5": {"slice_id": "b", "status": "partial"},
        "X:1m:5:5": {"slice_id": "ignored", "status": "failed"},
        "X:1m:4:5": null,
        "no start": {"slice_id": "c", "status": "ok"},
        "millis": {"slice_id": "h", "status": "ok", "start_ms": 1_800_000_000_000_i64},
        "micros": {"slice_id": "g", "status": "ok", "start_ms": 1_750_000_000_000_000_i64},
    }));
    assert_eq!(found.iter().map(|slice| &slice.hash).join(" "), "a b f g h c");
    assert_eq!(found.iter().positions(|slice| slice.is_partial).collect_vec(), [0]);
}

#[test]
fn a_path_may_not_leave_the_dataset() {
    let file = |entry: Value| read(json!([entry])).remove(0).file();
    let path = |path: &str| file(json!({"slice_id": "a", "status": "ok", "relative_path": path}));
    assert_eq!(path("").unwrap(), "responses/a.json");
    assert_eq!(path("./x/../y//z.json").unwrap(), "y/z.json");
    for outside in ["../a.json", "x/../../a.json", "/etc/hosts", "..\\a.json", "C:\\a.json", "s3://b/a.json"] {
        assert!(path(outside).unwrap_err().contains("leaves"), "{outside}");
    }
    assert!(file(json!({"slice_id": "../../a", "status": "ok"})).unwrap_err().contains("leaves"));
    assert!(file(json!({"status": "ok"})).unwrap_err().contains("slice_id"));
}

#[test]
fn a_manifest_needs_its_slices() {
    assert!(["", "{}", "{\"slices\": 3}", "{\"slices\": []} x"].iter().all(|text| slices(text.as_bytes()).is_err()));
}
