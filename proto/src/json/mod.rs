//! The JSON form of a plan, which is what users write.
//!
//! This form differs from protobuf's own JSON mapping in order to be easier to write by hand: enums use their names in
//! the manual, a type is a bare number or name, and 64-bit integers are plain numbers. Conversion either way loses
//! nothing.

mod fields;
mod read;
mod spelling;
mod write;

pub use read::parse_plan;
pub use spelling::Spelled;
pub use write::plan_to_json;

/// The error for text that is not a valid JSON plan.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
#[non_exhaustive]
pub struct JsonError {
    /// Where in the plan the error is: the operator and the field, as far as they are known.
    pub place: String,
    /// What is wrong there, and what would be right.
    pub problem: String,
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::Plan;

    const EVERY_FIELD: &str = r#"{"plan_version": 1, "snapshot": 18446744073709551615, "edges": [{"from": 0, "to": 2}],
      "operators": [{"op_id": 0, "op_type": "TGKTraversal", "inputs": [1], "outputs": [9007199254740993], "snapshot": 0,
        "constraints": {"kind": ["edge"], "artifact_id": ["a"], "type_tag": [0, "x"], "tgk_edge_id": ["ab"],
          "from_node": ["\u0000\""], "edge_type": [4294967295], "to_node": ["é"], "role": [""], "node_id": ["n"],
          "logseq_min": 0, "logseq_max": 3, "where": "true"},
        "projections": ["depth"], "source": "all", "index": "i", "table": "t",
        "prefix": [null, true, 12345678901234567890.120, "7"], "lower": {"value": -1e400, "inclusive": false},
        "upper": {"value": null}, "descending": false, "start": ["N0"], "traversal_depth": 2, "direction": "from",
        "emit": "edges", "group_by": ["kind"], "aggregates": [{"function": "union", "column": "role", "as": "r"}],
        "limit": 0, "offset": 0, "order_by": [{"column": "depth", "descending": true}]},
        {"op_type": "Merge", "constraints": {}}]}"#;

    fn problem(json: &str) -> String {
        parse_plan(json).unwrap_err().to_string()
    }

    #[test]
    fn json_and_protobuf_convert_with_nothing_lost() {
        let plan = parse_plan(EVERY_FIELD).unwrap();
        let decoded = Plan::decode(plan.encode_to_vec().as_slice()).unwrap();
        let squeezed = |json: &str| json.split_whitespace().collect::<String>().len();
        assert_eq!(parse_plan(&plan_to_json(&decoded)).unwrap(), plan);
        assert_eq!(squeezed(&plan_to_json(&decoded)), squeezed(EVERY_FIELD));
    }

    #[test]
    fn absent_is_neither_zero_nor_empty() {
        let plan = parse_plan(EVERY_FIELD).unwrap();
        assert_eq!((plan.operators[0].limit, plan.operators[1].limit), (Some(0), None));
        assert!(plan.operators[1].constraints.is_some());
        assert!(parse_plan(r#"{"operators": [{}]}"#).unwrap().operators[0].constraints.is_none());
    }

    #[test]
    fn errors_name_the_operator_and_the_field() {
        let misspelt = problem(r#"{"operators": [{"constraints": {"typetag": [1]}, "op_id": 7}]}"#);
        assert!(misspelt.starts_with("operator 7, constraints: unknown field `typetag`"), "{misspelt}");
        assert!(misspelt.contains("type_tag"), "{misspelt}");
        let unknown = problem(r#"{"operators": [{"op_id": 2, "op_type": "TableScan"}]}"#);
        assert!(unknown.starts_with("operator 2, op_type:") && unknown.contains("SegmentScan"), "{unknown}");
        assert!(problem(r#"{"operators": [{}, {"limit": -1}]}"#).starts_with("operators[1], limit:"));
        assert!(problem(r#"{"operators": [{"op_id": 1, "limit": 1, "limit": 2}]}"#).contains("twice"));
        assert!(problem("{\n\"operators\": [}").contains("line 2"));
    }

    #[test]
    fn nesting_and_size_are_bounded() {
        assert!(problem(&"[".repeat(100_000)).contains("64 levels"));
        assert!(problem(&" ".repeat((16 << 20) + 1)).contains("16 MiB"));
        assert!(parse_plan(&format!(r#"{{"operators": [{{"start": ["{}"]}}]}}"#, "[".repeat(100))).is_ok());
    }
}
