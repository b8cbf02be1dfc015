"""`scaling`: what each kind of query costs in calls, bytes and object-store requests, as nodes are added.

These are counts, so the nodes may share cores. *Cold* is the first call to nodes that have just started. *Warm* is the
least of a few repeats, because each node also asks the store every five seconds whether it is there.
"""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from peers import plans, report
from peers.bench import Bench, BenchError
from peers.cluster import Cluster, serving
from peers.command import backsight
from peers.graph import history, in_backsight
from peers.metrics import Traffic, traffic_of
from peers.race import agree

NODE_COUNTS = (1, 2, 4, 8)
SHARDS = 16
TABLE_PARTS = 16
PAGE_ROWS = 100
WARM_TRIES = 3

AGGREGATE = "SELECT venue, count(*), sum(quantity) FROM fills GROUP BY venue ORDER BY venue"
JOIN = "SELECT desk, sum(quantity) FROM fills JOIN accounts USING (account) GROUP BY desk ORDER BY desk"

Query: TypeAlias = Callable[[Cluster], object]


def run(bench: Bench) -> None:
    nodes = bench.scaled(50_000, least=1_000)
    graph = history.generate(bench, nodes)
    with bench.scratch() as folder:
        _fill(bench, folder / "store", graph, nodes)
        print(
            f"\nThe store has {SHARDS} shards, {graph.versions:,} versions of edges, {nodes:,} indexed artifacts,",
            f"{TABLE_PARTS * nodes:,} fills in {TABLE_PARTS} parts, and {nodes:,} accounts.",
        )
        measures = ("calls", "bytes", "store requests")
        report.table("Query", "Nodes", *(f"{state} {measure}" for state in ("Cold", "Warm") for measure in measures))
        for kind, query in _queries(_remote_question(bench, folder / "store", graph)).items():
            answers = {}
            for count in NODE_COUNTS:
                cold, warm, answers[f"{count} nodes"] = _measure(bench, folder / "store", count, query)
                report.row(kind, count, *_cells(cold), *_cells(warm))
            agree(kind, answers)


def _remote_question(bench: Bench, store: Path, graph: history.History) -> history.Question:
    """One whose start the coordinator does not own, which in a large cluster is the usual case."""
    with serving(bench, store, 2) as cluster:
        for question in graph.questions:
            traffic, _ = traffic_of(partial(cluster.ask, plans.look_up(question.start)), cluster.addresses)
            if traffic.calls:
                return question
    raise BenchError("no look-up made a call between nodes")


def _queries(question: history.Question) -> dict[str, Query]:
    start, snapshot = question
    return {
        "point look-up": lambda cluster: cluster.ask(plans.look_up(start)).answer,
        "2 hops": lambda cluster: cluster.ask(plans.reach(start, 2), snapshot).answer,
        "every hop": lambda cluster: cluster.ask(plans.reach(start, None), snapshot).answer,
        "count by type": lambda cluster: cluster.ask(plans.count_by_type(), snapshot).answer,
        f"ordered scan of {PAGE_ROWS} rows": lambda cluster: cluster.ask(plans.scan_page(PAGE_ROWS), snapshot).answer,
        f"index page of {PAGE_ROWS} rows": lambda cluster: cluster.ask(plans.index_page("by_size", PAGE_ROWS)).answer,
        "SQL aggregate": lambda cluster: cluster.db.sql(AGGREGATE).to_dicts(),
        "SQL join": lambda cluster: cluster.db.sql(JOIN).to_dicts(),
        "one-row commit": lambda cluster: cluster.db.load(pl.DataFrame({"id": ["note"]})).logseq,
    }


def _fill(bench: Bench, store: Path, graph: history.History, rows: int) -> None:
    random = bench.random(6)
    backsight(bench, store, "init", "--shards", str(SHARDS))
    in_backsight.load(bench, graph, store)
    with serving(bench, store) as node:
        items = pl.DataFrame({"id": history.node_names(rows), "size": random.integers(0, 10**9, rows)})
        node.db.load(items, type="item")
        node.db.import_table("accounts", pl.DataFrame({"account": np.arange(rows), "desk": np.arange(rows) % 20}))
        for part in range(TABLE_PARTS):
            bounds = {"account": rows, "venue": 12, "quantity": 1_000}
            fills = pl.DataFrame({column: random.integers(0, bound, rows) for column, bound in bounds.items()})
            node.db.import_table("fills", fills, mode="append" if part else "create")
    backsight(bench, store, "index", "create", "by_size", "--type", "item", "--on", "size:int")
    backsight(bench, store, "compact")


def _measure(bench: Bench, store: Path, count: int, query: Query) -> tuple[Traffic, Traffic, object]:
    """Cold, warm and the answer, on a copy of the store, so that every cluster meets the same one."""
    with bench.scratch() as folder, serving(bench, shutil.copytree(store, folder / "store"), count) as cluster:
        cold, answer = traffic_of(partial(query, cluster), cluster.addresses)
        tries = [traffic_of(partial(query, cluster), cluster.addresses)[0] for _ in range(WARM_TRIES)]
    return cold, Traffic(*map(min, zip(*tries, strict=True))), answer


def _cells(traffic: Traffic) -> tuple[str, str, str]:
    return f"{traffic.calls:,}", report.size(traffic.call_bytes), f"{traffic.store_requests:,}"
