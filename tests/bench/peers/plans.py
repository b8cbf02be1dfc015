"""The execution plans that the benchmarks run."""

from typing import TypeAlias

Plan: TypeAlias = dict[str, object]

COUNTED_TYPES = (2, 4)


def pipeline(*operators: Plan) -> Plan:
    """Each operator feeds the next."""
    linked = [{"op_id": at + 1, "inputs": [at] if at else [], **operator} for at, operator in enumerate(operators)]
    return {"plan_version": 1, "operators": linked}


def reach(start: str, hops: int | None) -> Plan:
    """How many nodes lie within so many hops, or with `None` any number."""
    return pipeline(
        {"op_type": "TGKTraversal", "start": [start], **({"traversal_depth": hops} if hops else {})},
        {"op_type": "Aggregation", "aggregates": [{"function": "count_distinct", "column": "node_id"}]},
    )


def count_by_type() -> Plan:
    return pipeline(
        {"op_type": "SegmentScan", "source": "edges"},
        {"op_type": "IndexFilter", "constraints": {"edge_type": list(COUNTED_TYPES)}},
        {"op_type": "Aggregation", "group_by": ["edge_type"], "aggregates": [{"function": "count"}]},
    )


def full_scan() -> Plan:
    """Must read both ends of every version, but need not sort or print them."""
    greatest = [{"function": "max", "column": end} for end in ("from_node", "to_node")]
    return pipeline(
        {"op_type": "SegmentScan", "source": "all"},
        {"op_type": "Aggregation", "aggregates": [{"function": "count"}, *greatest]},
    )


def look_up(artifact: str) -> Plan:
    return pipeline(
        {"op_type": "SegmentScan", "source": "artifacts", "constraints": {"artifact_id": [artifact]}},
        {"op_type": "TombstoneShadow"},
    )


def scan_page(rows: int) -> Plan:
    return pipeline(
        {"op_type": "SegmentScan", "source": "edges"},
        {"op_type": "TombstoneShadow"},
        {"op_type": "LimitOffset", "limit": rows},
    )


def index_page(index: str, rows: int) -> Plan:
    return pipeline({"op_type": "SegmentScan", "index": index}, {"op_type": "LimitOffset", "limit": rows})
