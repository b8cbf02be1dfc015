"""How frames and files are named and cut for the wire."""

from datetime import date
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from frames import FRAMES

import backsight
from backsight import _inputs, _rows

ROWS = pa.table(
    {
        "n": [1, None, 3, 4, 5],
        "flag": [True, True, False, True, True],
        "sym": ["a", "a name too long for a view to hold", None, "a", "b"],
        "day": [date(2024, 2, day) for day in range(1, 6)],
        "ping": [{"venue": "X", "legs": ["a"] * n} for n in range(5)],
    }
)


def wire(frame):
    table = _rows.to_table(frame, "rows")
    return [part.serialize().to_pybytes() for part in [_rows.plain_schema(table), *_rows.messages(table)]]


@pytest.mark.parametrize("kind", FRAMES)
def test_the_same_values_are_the_same_bytes(kind, monkeypatch):
    monkeypatch.setattr(_rows, "MESSAGE_ROWS", 3)
    assert wire(FRAMES[kind](ROWS)) == wire(ROWS)


def test_a_slice_carries_nothing_of_its_neighbours():
    assert wire(ROWS.slice(0, 1)) == wire(pa.Table.from_pylist(ROWS.to_pylist()[:1], ROWS.schema))


def test_messages_are_bounded_however_uneven_the_rows():
    texts = ["x"] * 1000 + [str(n) * (_rows.MESSAGE_BYTES // 3) for n in range(7)]
    batches = list(_rows.messages(_rows.to_table(pl.DataFrame({"text": texts}), "rows")))
    assert max(map(pa.ipc.get_record_batch_size, batches)) <= _rows.MESSAGE_BYTES
    assert pa.Table.from_batches(batches)["text"].to_pylist() == texts


def test_a_pandas_index_is_a_column_only_if_it_has_a_name():
    frame = pd.DataFrame({"id": [1, 2, 3], "size": [5, 7, 6]})
    assert _rows.to_table(frame.sort_values("size"), "rows").column_names == ["id", "size"]
    assert _rows.to_table(frame.set_index("id"), "rows").column_names == ["size", "id"]


def test_what_is_no_frame_is_refused_by_name():
    with pytest.raises(TypeError, match="orders must be an Arrow, Polars or pandas frame, not dict"):
        _rows.to_table({"id": [1]}, "orders")
    for frame in [pd.DataFrame({"id": [1, "a"]}), pl.DataFrame({"id": [object()]})]:
        with pytest.raises(backsight.InvalidInputError, match="orders cannot be read as Arrow.*column id"):
            _rows.to_table(frame, "orders")


def test_a_file_is_named_with_only_the_folders_that_tell_it_apart():
    names = {"/d/o.csv": "o.csv", "/d/a/r.csv": "a/r.csv", "/d/b/r.csv": "d/b/r.csv", "/b/r.csv": "/b/r.csv"}
    paths = [Path(path) for path in [*names, "/d/o.csv"]]
    assert _inputs.file_names(paths) == {Path(path): name for path, name in names.items()}
