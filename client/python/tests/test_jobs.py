"""Jobs on real nodes."""

import hashlib
from datetime import date

import market
import polars as pl
import pytest
from clients.conftest import serving
from polars.testing import assert_frame_equal

import backsight

GLOBAL_INDEX = "global/global_oppset_index.parquet"


@pytest.fixture
def inputs(request):
    """Those of a job that no other test runs."""
    rows, orders = market.generate(orders_a_day=20, pings_a_day=20)
    return {"oppsets": rows.with_columns(test=pl.lit(request.node.name)), "orders": orders}


def test_a_job_is_followed_and_then_found_on_any_node(db, nodes, inputs, newest):
    before, seen = newest(), []
    job = db.jobs.submit("oppset", inputs, {"batches": 2}).wait(seen.append)
    assert (seen[-1], job.status.state, job.status.logseq) == (job.status, "done", before + 1)
    other = backsight.connect(nodes[1]).jobs
    assert other.show(job.id).status.outputs == job.status.outputs
    assert [(each.state, each.outputs) for each in other.list() if each.id == job.id] == [("done", ())]


def test_a_repeated_job_is_reused_with_no_commit(db, inputs, newest):
    first = db.jobs.submit("oppset", inputs).wait().status
    again = db.jobs.submit("oppset", inputs).wait().status
    assert (first.reused, again.reused) == (False, True)
    assert (again.id, again.outputs, newest()) == (first.id, first.outputs, first.logseq)


def test_an_output_is_the_same_fetched_read_or_downloaded(db, inputs, tmp_path):
    job = db.jobs.submit("oppset", inputs)
    fetched = job.fetch(GLOBAL_INDEX)
    assert fetched.snapshot == job.status.logseq
    assert_frame_equal(fetched.to_polars(), pl.read_parquet(job.read(GLOBAL_INDEX)))
    job.download(tmp_path)
    assert all((tmp_path / output.path).read_bytes() == job.read(output.path) for output in job.status.outputs)


def test_named_outputs_are_tables_that_trace_back_to_the_inputs(db, inputs, tmp_path):
    inputs["orders"].write_csv(file := tmp_path / "orders.csv")
    db.import_table("pings", inputs["oppsets"])
    job = db.jobs.submit("oppset", {"oppsets": "table:pings", "orders": file}, name="named").wait()
    assert "named_global_oppset_index" in job.status.tables
    assert db.sql("SELECT sum(n_rows) AS n FROM named_global_oppset_index").to_dicts() == [{"n": 60}]
    upstream = "SELECT artifact_id FROM traverse(?, depth => 9, direction => 'to', emit => 'artifacts')"
    sources = set(db.sql(upstream, ["table:named_global_oppset_index"]).to_polars()["artifact_id"])
    assert {f"job:{job.id}", "part:pings:1", f"sha256:{hashlib.sha256(file.read_bytes()).hexdigest()}"} <= sources


def test_what_is_not_there_is_not_found(db, inputs, tmp_path):
    calls = {
        "0{64}": lambda: db.jobs.show("0" * 64),
        "1{64}": lambda: db.jobs.cancel("1" * 64),
        "nonesuch": lambda: db.jobs.submit("oppset", inputs | {"orders": "table:nonesuch"}).wait(),
        "no file .*absent.csv": lambda: db.jobs.submit("oppset", inputs | {"orders": tmp_path / "absent.csv"}),
        "no output 'other'": lambda: db.jobs.submit("oppset", inputs).fetch("other"),
    }
    for words, call in calls.items():
        with pytest.raises(backsight.NotFoundError, match=words):
            call()


def test_a_misspelt_parameter_is_named(db, inputs):
    with pytest.raises(backsight.InvalidInputError, match="bathces"):
        db.jobs.submit("oppset", inputs, {"bathces": 2})


def test_a_job_is_cancelled_through_any_node_and_commits_nothing(db, nodes, newest):
    # Each of 2,000 oppsets reaches a chain of 20,000 orders, which is far more work than a cancellation.
    before, day, ids = newest(), date(2025, 3, 3), pl.int_range(20_000)
    orders = pl.select(date=day, order_id=ids, parent_id=ids + 1, level=0)
    rows = pl.select(date=day, sym=pl.int_range(2_000).cast(pl.String), order_id=0)
    job = db.jobs.submit("oppset", {"oppsets": rows, "orders": orders}, {"batches": 500})
    assert backsight.connect(nodes[1]).jobs.cancel(job.id).state == "cancelled"
    with pytest.raises(backsight.CancelledError):
        job.wait(timeout=60)
    assert newest() == before


def test_a_job_that_is_done_stays_done(db, inputs):
    assert db.jobs.submit("oppset", inputs).wait().cancel().state == "done"


def test_a_job_outlives_the_node_that_it_was_given_to(inputs, tmp_path):
    with serving(tmp_path, 2) as processes:
        job = backsight.connect(list(processes)).jobs.submit("oppset", inputs, {"batches": 8})
        next(iter(processes.values())).kill()
        assert job.wait(timeout=120).fetch(GLOBAL_INDEX).to_polars()["n_rows"].sum() == 60
