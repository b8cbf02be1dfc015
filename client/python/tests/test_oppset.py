"""Oppset jobs, against plain calculations."""

import gzip
import subprocess
from datetime import date

import market
import numpy as np
import polars as pl
import pytest
from clients.conftest import BINARY
from frames import FRAMES
from polars.testing import assert_frame_equal

import backsight
from backsight import oppset

ROWS, ORDERS = market.generate(orders_a_day=60, pings_a_day=50)
BATCHES = [ROWS.filter(pl.col("sym") >= "C"), ROWS.filter(pl.col("sym") < "C")]
PARENTS = {(day, order): parent for day, order, parent in ORDERS.select("date", "order_id", "parent_id").rows()}
DAY = date(2025, 3, 3)


def build(db, rows=BATCHES, orders=ORDERS):
    global_index = backsight.build_global_oppset_index(pl.concat(rows), connection=db)
    return global_index, [
        backsight.build_batch_local_indices(batch, orders, global_index, connection=db) for batch in rows
    ]


@pytest.fixture(scope="module")
def built(nodes):
    return build(backsight.connect(nodes))


def oppsets_of(bundles):
    """Each oppset's bundle, its row of `batch_oppset_index`, and its order ids."""
    found = [
        (bundle, each, bundle.order_ids_flat[each["ord_start"] : each["ord_end"]].tolist())
        for bundle in bundles
        for each in bundle.batch_oppset_index.iter_rows(named=True)
    ]
    assert len(found) == ROWS.n_unique(["date", "sym"])
    return found


def assert_same(bundles, others):
    for bundle, other in zip(bundles, others, strict=True):
        assert_frame_equal(bundle.batch_oppset_index, other.batch_oppset_index)
        assert_frame_equal(bundle.rows_with_index, other.rows_with_index)
        np.testing.assert_equal(bundle.arrays(), other.arrays())


def test_the_index_is_the_same_every_time(db, built):
    # The same inputs would only fetch the stored result. A column that is not read makes these other jobs.
    global_index, bundles = build(db, [batch.with_columns(unread=0) for batch in BATCHES], ORDERS.reverse())
    assert_frame_equal(global_index, built[0])
    assert_same(bundles, built[1])
    assert global_index.select("date", "sym", "n_rows").rows() == sorted(ROWS.group_by("date", "sym").len().rows())


def test_an_oppset_has_its_orders_and_all_their_ancestors(built):
    for bundle, each, orders in oppsets_of(built[1]):
        closure = set()
        for order in ROWS.filter(date=each["date"], sym=each["sym"])["order_id"]:
            while order is not None:
                closure.add(order)
                order = PARENTS[each["date"], order]
        assert sorted(orders) == sorted(closure)
        parents = bundle.parent_local_idx_flat[each["ord_start"] : each["ord_end"]]
        assert [None if at == -1 else orders[at] for at in parents] == [PARENTS[each["date"], id] for id in orders]


def test_a_probe_finds_each_order_and_no_other(built):
    for bundle, each, orders in oppsets_of(built[1]):
        found = [bundle.probe(each["local_oppset_id"], order) for order in [*orders, -1, 2**63 - 1]]
        assert found == [*range(len(orders)), -1, -1]


def test_each_row_points_at_its_order(built):
    for bundle, each, orders in oppsets_of(built[1]):
        rows, given = slice(each["row_start"], each["row_end"]), ROWS.filter(date=each["date"], sym=each["sym"])
        assert [orders[at] for at in bundle.row_order_local_idx[rows]] == given["order_id"].to_list()
        assert_frame_equal(bundle.rows_with_index[rows]["ping_id", "order_id"], given["ping_id", "order_id"])


def test_results_come_back_under_global_ids(built):
    global_index, bundles = built
    results = [bundle.order_keys().with_columns(value="local_order_idx") for bundle in bundles]
    ids = {(day, sym): id for id, day, sym in global_index.select("global_oppset_id", "date", "sym").rows()}
    assert oppset.reassemble(bundles, results).rows() == sorted(
        (
            (ids[each["date"], each["sym"]], each["date"], each["sym"], order, at)
            for _, each, orders in oppsets_of(bundles)
            for at, order in enumerate(orders)
        ),
        key=lambda row: row[0],
    )


def test_one_job_builds_what_the_steps_do(db, built, tmp_path):
    index = oppset.index(BATCHES, ORDERS, out=tmp_path / "stored")
    deflated = oppset.index(BATCHES, ORDERS, out=tmp_path / "deflated", compress=True)
    assert_frame_equal(index.global_index, built[0])
    for each in [index, deflated, oppset.load_index(tmp_path / "stored"), oppset.load_index(index.job)]:
        assert_same(each, built[1])
    assert_same([index[-1], *index[:1]], built[1][::-1])


def test_the_nodes_arrays_are_mapped(db, tmp_path):
    [bundle] = oppset.index(ROWS, ORDERS, out=tmp_path)
    for array in bundle.arrays().values():
        assert isinstance(array.base.base, memoryview) and array.ctypes.data % 64 == 0


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_is_the_same_job(db, kind):
    first = oppset.index(ROWS, ORDERS).job
    again = oppset.index(FRAMES[kind](ROWS.to_arrow()), FRAMES[kind](ORDERS.to_arrow())).job
    assert (again.id, again.status.reused) == (first.id, True)


def test_files_tables_and_frames_mix(db, built, table, tmp_path):
    for folder, batch in zip("ab", BATCHES, strict=True):
        (tmp_path / folder).mkdir()
        batch.write_parquet(tmp_path / folder / "rows.parquet")
    built[0].write_parquet(tmp_path / "global.parquet")
    text = ORDERS[:50].write_csv(separator=";", date_format="%d/%m/%Y")
    (tmp_path / "orders.csv.gz").write_bytes(gzip.compress(text.encode()))
    snapshot = db.import_table(table, ORDERS[50:120]).logseq
    db.import_table(table, ORDERS[:0], mode="replace")
    index = oppset.index(
        [tmp_path / "a/rows.parquet", str(tmp_path / "b/rows.parquet")],
        [tmp_path / "orders.csv.gz", f"table:{table}", ORDERS[100:].lazy()],
        global_index=tmp_path / "global.parquet",
        reading=backsight.Reading(date_format="dmy"),
        snapshot=snapshot,
    )
    assert_same(index, built[1])


def test_columns_are_carried_and_orders_sorted_as_asked(db):
    orders = ORDERS.with_columns(rank=-pl.col("order_id"))
    index = oppset.index(ROWS, orders, batches=3, carry=["qty", "rank"], order_by="rank")
    assert len(index) == 3
    assert sum(bundle.rows_with_index["qty"].sum() for bundle in index) == ROWS["qty"].sum()
    for bundle in index:
        assert bundle.order_features["rank"].to_list() == (-bundle.order_ids_flat).tolist()
    assert all(ids == sorted(ids, reverse=True) for _, _, ids in oppsets_of(index))


def test_an_empty_batch_is_whole(db, tmp_path):
    index = oppset.index([ROWS[:0], ROWS], ORDERS, out=tmp_path)
    assert (index[0].ds_row_offsets.tolist(), index[0].c_struct().n_oppsets) == ([0], 0)
    assert len(oppset.reassemble(index, [bundle.order_keys() for bundle in index])) == len(index[1].order_ids_flat)


def test_an_order_that_orders_lacks_is_a_warning(db):
    with pytest.warns(backsight.JobWarning, match="1 order") as caught:
        [bundle] = oppset.index(ROWS[:1].with_columns(order_id=10**12), ORDERS)
    assert (bundle.order_ids_flat.tolist(), caught[0].filename) == ([10**12], __file__)


def orders_of(*links):
    return pl.DataFrame([{"date": DAY, "order_id": a, "parent_id": b, "root_id": 1, "level": 1} for a, b in links])


ONE_ROW = pl.DataFrame({"date": [DAY], "sym": ["ELM"], "order_id": [71]})
MISTAKES = {
    "a missing column": ([ROWS, ROWS.drop("sym")], ORDERS, [r"oppsets\[1\]", "sym"]),
    "a lossy cast": (
        pl.concat([ONE_ROW] * 2).with_columns(order_id=pl.Series([71.0, 2.5])),
        ORDERS,
        ["oppsets, row 2"],
    ),
    "a null": (ONE_ROW.with_columns(sym=pl.lit(None, pl.String)), ORDERS, ["oppsets, row 1", "sym"]),
    "conflicting orders": (ONE_ROW, [orders_of((71, -1)), orders_of((71, 72))], ["2025-03-03", "71"]),
    "a cycle": (ONE_ROW, orders_of((71, 72), (72, 73), (73, 72)), ["cycle", "2025-03-03", "7[23]"]),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_names_its_place_and_leaves_nothing(db, newest, tmp_path, mistake):
    (rows, orders, places), before = MISTAKES[mistake], newest()
    with pytest.raises(backsight.InvalidInputError) as raised:
        oppset.index(rows, orders, out=tmp_path / "index", name="refused")
    assert all(raised.match(place) for place in places)
    assert (newest(), list(tmp_path.iterdir())) == (before, [])


def test_an_oppset_that_the_global_index_lacks_is_refused(db, built):
    with pytest.raises(backsight.InvalidInputError, match="OAK"):
        backsight.build_batch_local_indices(ROWS.with_columns(sym=pl.lit("OAK")), ORDERS, built[0])


@pytest.mark.parametrize("key", ["order", "row"])
def test_reassembly_equals_the_commands(db, tmp_path, key):
    # Some oppsets have rows in both batches.
    index, files = oppset.index([ROWS[::2], ROWS[1::2]], ORDERS, out=tmp_path / "index"), []
    for number, bundle in enumerate(index):
        keys = bundle.order_keys() if key == "order" else bundle.rows_with_index.select("batch_row")
        shuffled = keys.sample(fraction=1.5, with_replacement=True, seed=number)
        files.append(tmp_path / f"{number}.parquet")
        shuffled.with_columns(value=pl.int_range(pl.len()), batch=pl.lit(str(number))).write_parquet(files[-1])
    command = [BINARY, "oppset", "reassemble", "index", "--results", *files, "--out", "whole.parquet"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=60)
    assert_frame_equal(oppset.reassemble(tmp_path / "index", files), pl.read_parquet(tmp_path / "whole.parquet"))
