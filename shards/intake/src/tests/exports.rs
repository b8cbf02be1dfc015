//! Checks that a query's exported results can be loaded again.

use super::files::{assert_refused, load, load_with};
use crate::load::LoadOptions;

const CSV: &str = r#"logseq,kind,tombstone,attrs,artifact_id,type_tag,tgk_edge_id,from_node,edge_type,to_node,role,type_name,node_id,depth,key
1,artifact,false,"{""depth"":1.50}",007,1000000,,,,,,lib,007,,0201
1,edge,false,{},,,9f,007,7,8,,,8,1,0202
2,artifact,true,,007,,,,,,,,007,,0201
"#;

const JSON_LINES: &str = r#"{"logseq":1,"kind":"artifact","tombstone":false,"attrs":{"depth":1.50},"artifact_id":"007","type_tag":1000000,"from_node":null,"type_name":"lib","node_id":"007"}
{"logseq":1,"kind":"edge","tombstone":false,"attrs":{},"artifact_id":null,"tgk_edge_id":"9f","from_node":"007","edge_type":7,"to_node":"8","role":"","type_name":null,"depth":1}
{"logseq":2,"kind":"artifact","tombstone":true,"attrs":null,"artifact_id":"007","type_tag":null}
"#;

#[test]
fn exported_history_loads_as_the_same_commits() {
    let options = LoadOptions { commit_by: Some("logseq".to_owned()), ..LoadOptions::default() };
    for file in [("a.csv", CSV.as_bytes()), ("a.jsonl", JSON_LINES.as_bytes())] {
        assert_eq!(
            load_with(&[file], &options).unwrap(),
            [r#"* 007 lib {"depth":1.50}"#, "007>8/ #7", "* delete 007 #0"]
        );
    }
}

#[test]
fn derived_names_are_dropped_only_from_exported_rows() {
    let lines =
        "{\"artifact_id\":\"a\",\"logseq\":1,\"kind\":\"artifact\"}\n{\"id\":\"b\",\"kind\":\"well\",\"depth\":30}";
    assert_eq!(load("a.jsonl", lines).unwrap(), ["a #0", r#"b #0 {"depth":30,"kind":"well"}"#]);
}

#[test]
fn two_names_for_one_load_column_are_refused() {
    assert_refused(load("a.csv", "id,artifact_id\na,b\n"), "choose with --columns id=id");
    let options = LoadOptions { columns: vec![("id".to_owned(), "id".to_owned())], ..LoadOptions::default() };
    assert_eq!(load_with(&[("a.csv", b"id,artifact_id\na,b\n")], &options).unwrap(), [r#"a #0 {"artifact_id":"b"}"#]);
}

#[test]
fn tombstone_must_be_a_boolean() {
    assert_refused(load("a.csv", "id,tombstone\na,yes\n"), "\"yes\" is neither false nor true");
}
