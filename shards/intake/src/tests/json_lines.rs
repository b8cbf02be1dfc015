//! JSON Lines.

use arrow::array::AsArray;

use super::files::{assert_refused, load, read, row_count};
use crate::Places;
use crate::limits::CHUNK_ROWS;

#[test]
fn cells_travel_as_raw_json() {
    let chunks = read("a.jsonl", "{\"a\": 1.50}\r\n\r\n{\"b\": [1, 2], \"a\": null}\n{}").unwrap();
    let batch = &chunks[0].batch;
    assert_eq!(batch.schema().field(0).extension_type_name(), Some("arrow.json"));
    assert_eq!(Vec::from_iter(batch.column(0).as_string::<i32>()), [Some("1.50"), Some("null"), None]);
    assert_eq!(Vec::from_iter(batch.column(1).as_string::<i32>()), [None, Some("[1, 2]"), None]);
    assert_eq!(chunks[0].places, Places::Lines(vec![1, 3, 4]));
}

#[test]
fn broken_lines_are_refused_with_their_number() {
    for (line, expected) in [
        ("{\"id\":", "line 2: invalid JSON"),
        ("{\"id\":1}{\"id\":2}", "line 2: invalid JSON (trailing characters"),
        ("{\"id\":1,\"x\":NaN}", "line 2: invalid JSON"),
        ("[1]", "line 2: \"[1]\" is not an object"),
        ("{\"id\":1,\"id\":2}", "line 2: the key \"id\" appears twice"),
        ("{}", "line 2: the row needs a value in \"id\""),
    ] {
        assert_refused(load("a.jsonl", format!("{{\"id\":0}}\n{line}\n")), expected);
    }
}

#[test]
fn lines_whose_keys_all_differ_make_narrow_chunks() {
    let text: String = (0..2000).map(|line| format!("{{\"id\":{line},\"k{line}\":1}}\n")).collect();
    assert!(read("a.jsonl", &text).unwrap().iter().all(|chunk| chunk.batch.num_columns() < 200));
    let expected: Vec<_> = (0..2000).map(|line| format!("{line} #0 {{\"k{line}\":1}}")).collect();
    assert_eq!(load("a.jsonl", &text).unwrap(), expected);
}

#[test]
fn chunks_are_cut_by_rows_and_by_bytes() {
    assert_eq!(read("a.jsonl", "{}\n".repeat(CHUNK_ROWS + 1)).unwrap().len(), 2);
    let chunks = read("a.jsonl", format!("{{\"a\":\"{}\"}}\n", "x".repeat(1 << 20)).repeat(10)).unwrap();
    assert_eq!((chunks.len(), row_count(&chunks)), (2, 10));
}

#[test]
fn missing_keys_count_towards_the_size_of_a_chunk() {
    let wide: Vec<_> = (0..1000).map(|key| format!("\"k{key}\":1")).collect();
    let wide = format!("{{{}}}\n", wide.join(","));
    let narrow = "{\"k0\":1}\n".repeat(5000);
    assert_eq!(row_count(&read("a.jsonl", format!("{narrow}{wide}{narrow}")).unwrap()), 10_001);
}
