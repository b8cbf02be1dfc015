"""Loads and imports."""

import json
import os
import re
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal
from typing import Any

import grpc
import polars as pl
import pyarrow as pa
import pytest
from frames import FRAMES
from scripted import LOST

import backsight
from backsight import Imported, Loaded, _connection, _node, _rows

FILLS = pa.table(
    {
        "sym": ["A", None, "B"],
        "size": [1, None, 2**62],
        "price": [Decimal("1.50"), Decimal("2.25"), None],
        "day": [date(2024, 2, 29)] * 3,
        "legs": [[{"venue": "X"}], [], None],
    }
)


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_is_imported_as_it_is(db, table, kind):
    imported = db.import_table(table, FRAMES[kind](FILLS), mode="replace")
    result = db.sql(f"SELECT * FROM {table}")
    assert (result.to_dicts(), imported) == (FILLS.to_pylist(), Imported(logseq=result.snapshot, rows=3, parts=1))


def test_an_import_creates_appends_or_replaces(db, table):
    db.import_table(table, FILLS.slice(0, 0))
    with pytest.raises(backsight.InvalidInputError, match=f"already a table `{table}`"):
        db.import_table(table, FILLS)
    modes = ["append", "append", "replace"]
    snapshots = [db.import_table(table, FILLS, mode=mode).logseq for mode in modes]
    assert [len(db.sql(f"SELECT * FROM {table}", snapshot=snapshot)) for snapshot in snapshots] == [3, 6, 3]


def test_many_messages_are_one_commit(db, table, newest):
    before, count = newest(), 2 * _rows.MESSAGE_ROWS + 1
    assert db.import_table(table, pl.select(n=pl.int_range(count))).logseq == before + 1
    assert db.sql(f"SELECT sum(n) AS n FROM {table}").to_dicts() == [{"n": sum(range(count))}]


def test_a_load_takes_the_options_of_the_command(db):
    rows = pl.DataFrame({"day": [1, 2], "package": ["app", "zlib"], "to": ["zlib", "libc"], "tags": [["a"], []]})
    loaded = db.load(rows, commit_by="day", columns={"from": "package"}, type="links", message="Link")
    edges = db.sql("SELECT logseq, from_node, attrs FROM edges WHERE type_name = 'links'").to_dicts()
    assert (loaded.commits, loaded.rows) == (2, 2)
    assert [(edge["logseq"], edge["from_node"], json.loads(edge["attrs"])) for edge in edges] == [
        (loaded.logseq - 1, "app", {"tags": ["a"]}),
        (loaded.logseq, "zlib", {"tags": []}),
    ]
    assert db.sql("SELECT message FROM commits WHERE logseq = ?", [loaded.logseq]).to_dicts() == [{"message": "Link"}]
    db.load(pl.DataFrame({"id": ["zlib"], "op": ["delete"]}), cascade=True)
    assert len(db.sql("SELECT * FROM edges WHERE type_name = 'links'")) == 0


def test_a_refused_load_names_the_row_and_commits_nothing(db, newest):
    before = newest()
    with pytest.raises(backsight.InvalidInputError, match='row 2, column "op"'):
        db.load(pl.DataFrame({"id": ["a", "b"], "op": ["put", "upsert"]}))
    assert newest() == before


def test_an_interrupted_import_commits_nothing(db, table, newest, monkeypatch):
    before, interrupted, senders = newest(), threading.Event(), []

    def messages(rows):
        senders.append(threading.current_thread())
        yield from _rows.messages(rows.slice(0, 1))
        os.kill(os.getpid(), signal.SIGINT)
        interrupted.wait(30)
        yield from _rows.messages(rows.slice(1))

    monkeypatch.setattr(_connection, "messages", messages)
    with pytest.raises(KeyboardInterrupt):
        db.import_table(table, FILLS)
    interrupted.set()
    senders[0].join(30)
    assert newest() == before


def test_a_write_is_sent_again_under_the_same_key(scripted):
    node = scripted(puts=[LOST, {"logseq": 9, "rows": 3, "parts": 1, "novel": 0}])
    db = backsight.connect(node.address)
    assert db.import_table("t", FILLS.to_reader()) == db.import_table("t", FILLS) == Imported(logseq=9, rows=3, parts=1)
    lost, repeated, other = node.requests("put")
    assert lost == repeated and len(repeated[1]) == 3
    assert re.fullmatch("[0-9a-f]{32}", lost[0]["import"]["key"])
    assert other[0]["import"]["key"] != lost[0]["import"]["key"]


@pytest.fixture
def replies(monkeypatch: pytest.MonkeyPatch) -> list[tuple[str, Any]]:
    """Each write's node and reply. Every other reply is lost, after the node has committed."""
    put, replies = _node.Node.put, []

    def unlucky(node: _node.Node, *arguments: Any) -> bytes:
        reply = put(node, *arguments)
        replies.append((node.address, json.loads(reply)))
        if len(replies) % 2:
            raise backsight.UnavailableError("the reply was lost")
        return reply

    monkeypatch.setattr(_node.Node, "put", unlucky)
    return replies


def test_a_load_whose_reply_is_lost_lands_once(
    nodes: list[str], newest: Callable[[], int], replies: list[tuple[str, Any]]
) -> None:
    before, rows = newest(), pa.table({"id": ["resent:a", "resent:b", "resent:c"], "day": [1, 1, 2]})
    with backsight.connect(nodes) as db:
        assert db.load(rows, commit_by="day", type="resent") == Loaded(logseq=before + 2, commits=2, rows=3)
    assert replies == [(node, {"logseq": before + 2, "commits": 2, "rows": 3, "parts": 0}) for node in nodes]
    assert newest() == before + 2


def test_an_import_whose_reply_is_lost_lands_once_and_the_next_lands_too(
    nodes: list[str], table: str, newest: Callable[[], int], replies: list[tuple[str, Any]]
) -> None:
    before = newest()
    with backsight.connect(nodes) as db:
        assert db.import_table(table, FILLS) == Imported(logseq=before + 1, rows=3, parts=1)
        assert replies == [(node, {"logseq": before + 1, "commits": 1, "rows": 3, "parts": 1}) for node in nodes]
        assert db.import_table(table, FILLS, mode="append") == Imported(logseq=before + 2, rows=3, parts=1)
        assert db.sql(f"SELECT count(*) AS n FROM {table}").to_dicts() == [{"n": 6}]
    assert newest() == before + 2


def test_a_write_that_keeps_conflicting_raises_its_own_error():
    class Aborting(grpc.GenericRpcHandler):
        def service(self, details):
            return grpc.unary_unary_rpc_method_handler(
                lambda _, call: call.abort(grpc.StatusCode.ABORTED, "it changed")
            )

    server = grpc.server(ThreadPoolExecutor(1), [Aborting()])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with pytest.raises(backsight.ConflictError, match="^it changed$"):
            backsight.connect(f"127.0.0.1:{port}").sql("INSERT INTO t SELECT * FROM t")
    finally:
        server.stop(None)
