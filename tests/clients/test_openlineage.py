"""The real OpenLineage client, sending to a node."""

import json
import subprocess

import pytest
from conftest import BINARY, place, serving
from openlineage.client import OpenLineageClient
from openlineage.client.event_v2 import (
    DatasetEvent,
    InputDataset,
    Job,
    JobEvent,
    OutputDataset,
    Run,
    RunEvent,
    RunState,
    StaticDataset,
)
from openlineage.client.facet_v2 import schema_dataset, sql_job
from openlineage.client.uuid import generate_new_uuid

WAREHOUSE = "postgres://warehouse:5432"


@pytest.fixture
def node(tmp_path):
    with serving(tmp_path, 1) as processes:
        yield next(iter(processes))


@pytest.fixture
def sql(tmp_path):
    def sql(text):
        rows = subprocess.run([BINARY, "sql", text, "--format", "jsonl"], check=True, **place(tmp_path)).stdout
        return [tuple(json.loads(row).values()) for row in rows.splitlines()]

    return sql


def client(address, **transport):
    return OpenLineageClient(config={"transport": {"type": "http", "url": f"http://{address}", **transport}})


def at(minute):
    return f"2025-03-01T02:{minute:02}:00+00:00"


def event(state, run, minute, inputs=(), outputs=(), **facets):
    return RunEvent(
        eventType=state,
        eventTime=at(minute),
        run=run,
        job=Job("nightly", "revenue", facets=facets),
        inputs=[InputDataset(WAREHOUSE, name) for name in inputs],
        outputs=[OutputDataset(WAREHOUSE, name) for name in outputs],
    )


def new_run():
    return Run(str(generate_new_uuid()))


@pytest.mark.parametrize("transport", [{}, {"compression": "gzip"}])
def test_a_later_run_replaces_the_edges_and_the_past_keeps_them(node, sql, transport):
    emit, first, second = client(node, **transport).emit, new_run(), new_run()
    emit(event(RunState.START, first, 0, inputs=["orders", "rates"], sql=sql_job.SQLJobFacet("SELECT 1")))
    emit(event(RunState.COMPLETE, first, 1, outputs=["revenue"]))
    emit(event(RunState.START, second, 2))
    emit(event(RunState.COMPLETE, second, 3, inputs=["orders"], outputs=["revenue"]))

    orders, rates, revenue = (f"dataset:{WAREHOUSE}:{name}" for name in ["orders", "rates", "revenue"])
    job = "job:nightly:revenue"
    now = {(orders, "input_of", job), (job, "produced", revenue)}
    edges = "SELECT from_node, type_name, to_node FROM edges"
    assert set(sql(edges)) == now
    assert set(sql(f"{edges} VERSION AS OF 3")) == now | {(rates, "input_of", job)}
    facts = "SELECT attrs->'sql'->>'query', attrs->'run'->>'id', attrs->'run'->>'state' FROM artifacts"
    assert sql(f"{facts} WHERE type_name = 'job'") == [("SELECT 1", second.runId, "COMPLETE")]


def test_jobs_and_datasets_are_described_without_a_run(node, sql):
    emit = client(node).emit
    schema = schema_dataset.SchemaDatasetFacet([schema_dataset.SchemaDatasetFacetFields("total")])
    emit(DatasetEvent(eventTime=at(0), dataset=StaticDataset(WAREHOUSE, "orders", facets={"schema": schema})))
    emit(JobEvent(eventTime=at(1), job=Job("views", "totals"), inputs=[InputDataset(WAREHOUSE, "orders")]))
    inputs = (
        "SELECT to_node, a.attrs->'schema'->'fields'->0->>'name' FROM edges JOIN artifacts a ON artifact_id = from_node"
    )
    assert sql(inputs) == [("job:views:totals", "total")]


def test_a_bad_event_is_an_error_that_names_the_field(node):
    with pytest.raises(Exception, match="400") as refusal:
        client(node).emit(event(RunState.START, new_run(), 0, inputs=["orders", ""]))
    assert refusal.value.response.json() == {"error": "`inputs[1].name` may not be empty"}


def test_the_api_key_must_be_a_token_that_may_write(guarded, sql):
    def emit(key):
        auth = {"auth": {"type": "api_key", "apiKey": key}} if key else {}
        client(guarded, compression="gzip", **auth).emit(event(RunState.START, new_run(), 0))

    for key, status in [(None, "401"), ("token-for-nobody", "401"), ("token-for-read", "403")]:
        with pytest.raises(Exception, match=f"^{status}"):
            emit(key)
    emit("token-for-write")
    assert sql("SELECT logseq, artifact_id FROM artifacts") == [(1, "job:nightly:revenue")]
