"""SQL and plans."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from scripted import LOST

import backsight
from backsight import _node, _protobuf

PLAN = {
    "plan_version": 1,
    "operators": [{"op_id": 1, "op_type": "TGKTraversal", "start": ["raw"], "emit": "artifacts", "traversal_depth": 1}],
}


def test_a_result_converts_without_rounding_an_id(db):
    result, ids = db.sql("SELECT * FROM (VALUES (9007199254740993), (NULL)) t(id)"), [2**53 + 1, None]
    assert result.to_arrow()["id"].to_pylist() == ids
    assert result.to_polars()["id"].to_list() == ids
    assert result.to_pandas()["id"].dropna().tolist() == ids[:1]
    assert duckdb.from_arrow(result).fetchall() == [(id,) for id in ids]
    assert repr(result) == f"<Result: 2 rows of (id) at snapshot {result.snapshot}>"


def test_polars_can_look_into_attrs(db):
    scan = {"plan_version": 1, "operators": [{"op_id": 1, "op_type": "SegmentScan", "source": "artifacts"}]}
    assert db.plan(scan, snapshot=1).to_polars()["attrs"].str.json_path_match("$.size").to_list() == ["10", None]


def test_an_empty_result_keeps_its_columns(db):
    assert db.sql("SELECT 1 AS one WHERE false").to_polars().columns == ["one"]


@pytest.mark.parametrize(
    "value",
    [7, np.int32(7), 0.5, "it's " * 99, True, None, b"\0", Decimal("1.10"), date(2024, 2, 29), datetime.now(UTC)],
    ids=lambda value: type(value).__name__,
)
def test_a_parameter_comes_back_as_it_went(db, value):
    assert db.sql("SELECT ? AS value", [value]).to_dicts() == [{"value": value}]


def test_wrong_parameters_are_refused(db):
    with pytest.raises(backsight.InvalidInputError, match="2 parameters, and 1"):
        db.sql("SELECT $1, $2", [1])
    with pytest.raises(backsight.InvalidInputError, match="1 parameters, and 0"):
        db.sql("SELECT ?")
    with pytest.raises(backsight.InvalidInputError, match="parameter 2 has no Arrow type"):
        db.sql("SELECT ?, ?", [1, object()])
    with pytest.raises(TypeError, match="not str"):
        db.sql("SELECT ?", "a")


def test_a_write_gives_the_snapshot_that_it_made(db, table):
    created = db.sql(f"CREATE TABLE {table} AS SELECT 1 AS n")
    inserted = db.sql(f"INSERT INTO {table} VALUES (?)", [2])
    assert inserted.to_dicts() == [{"count": 1, "logseq": created.snapshot + 1}]
    assert [len(db.sql(f"SELECT * FROM {table}", snapshot=each.snapshot)) for each in (created, inserted)] == [1, 2]
    assert db.sql(f"DROP TABLE {table}").snapshot == inserted.snapshot + 1
    assert db.sql(f"DROP TABLE IF EXISTS {table}").snapshot == inserted.snapshot + 1


def test_a_snapshot_is_a_logseq_or_a_time(db):
    times = [datetime(2000, 1, 1, tzinfo=UTC), datetime(2000, 1, 1, 0, 0, 0, 5), "2000-01-01T00:00:00Z"]
    assert [db.sql("SELECT 1", snapshot=snapshot).snapshot for snapshot in [0, 1, *times]] == [0, 1, 0, 0, 0]
    for wrong in ["yesterday", "día\n"]:
        with pytest.raises(backsight.InvalidInputError, match="logseq"):
            db.sql("SELECT 1", snapshot=wrong)


def test_threads_that_share_a_connection_each_get_their_own_snapshot(db):
    snapshots = [0, 1, 2] * 4
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda at: db.plan(PLAN, snapshot=at).snapshot, snapshots)) == snapshots


def test_a_plan_is_a_mapping_or_text_or_a_file(db, tmp_path):
    (path := tmp_path / "plan.json").write_text(json.dumps(PLAN), encoding="utf-8-sig")
    for plan in [PLAN, json.dumps(PLAN), path, str(path)]:
        result = db.plan(plan, snapshot=1)
        assert (result.to_polars()["artifact_id"].to_list(), result.snapshot) == (["report"], 1)


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("SELECT nonesuch FROM artifacts", backsight.InvalidInputError, "nonesuch"),
        ("DROP TABLE nonesuch", backsight.NotFoundError, "nonesuch"),
        ("SELECT 1 / (value - 3) FROM range(5)", backsight.InvalidInputError, "zero"),
    ],
)
def test_an_error_has_its_kind_and_only_the_nodes_words(db, text, kind, words):
    with pytest.raises(kind, match=words) as raised:
        db.sql(text)
    assert not any(noise in str(raised.value) for noise in ["gRPC", "Flight", "context", "Detail"])
    assert raised.value.__context__ is None


def test_a_write_whose_reply_is_lost_is_not_repeated(scripted):
    prepared = _protobuf.encode({1: b"handle", 2: pa.schema([]).serialize().to_pybytes()})
    node = scripted(actions=[_protobuf.encode({2: prepared})], polls=[LOST])
    with pytest.raises(backsight.UnavailableError, match="whether the statement took effect"):
        backsight.connect(node.address).sql("INSERT INTO t VALUES (1)")
    assert len(node.requests("poll")) == 1


def test_ctrl_c_ends_a_call_that_has_no_answer_yet(scripted):
    released, answered = threading.Event(), threading.Event()

    def hang():
        os.kill(os.getpid(), signal.SIGINT)
        released.wait(30)
        answered.set()
        return []

    with pytest.raises(KeyboardInterrupt):
        backsight.connect(scripted(gets=[hang]).address).plan(PLAN)
    assert not answered.is_set()
    released.set()


def test_ctrl_c_stops_a_query_and_is_raised_once(db, monkeypatch):
    def interrupt_reading(call, run=_node.interruptible):
        def interrupted():
            readers.append(threading.current_thread())
            os.kill(os.getpid(), signal.SIGINT)
            return call()

        return run(interrupted if call.__qualname__.startswith("Node.get.") else call)

    readers = []
    monkeypatch.setattr(_node, "interruptible", interrupt_reading)
    with pytest.raises(KeyboardInterrupt):
        db.sql("SELECT sum(a.value % 7 * b.value) FROM range(1000000) a, range(1000000) b")
    readers[0].join(30)
    assert not readers[0].is_alive()


def test_protobuf_fields_of_other_types_are_skipped():
    others = b"\x18\xac\x02" + b"\x21" + bytes(8) + b"\x2d" + bytes(4)
    assert _protobuf.decode(others + b"\x0a\xac\x02" + bytes(300)) == {1: bytes(300)}
    with pytest.raises(backsight.ServerError, match="cut short"):
        _protobuf.decode(b"\x0a\x05ab")
