"""What users do that could take a small node down. Each method does one such thing, and checks how it ends."""

import json
import socket
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from client import Client
from cluster import Cluster
from node import Node
from orders import Orders

# In MiB: the cache, the queries and the jobs each get `BUDGET`, and the manual allows `OVERHEAD` on top.
BUDGET = 64
OVERHEAD = 512
MEMORY_LIMIT = (3 * BUDGET + OVERHEAD) << 20

QUERY_TIMEOUT = 60
MAX_RUNNING = 8
OPEN_FILES = 256

# For `cluster.running`.
SMALL_NODES = {
    "mem_limit": MEMORY_LIMIT,
    # Memory and swap together, so there is no swap.
    "memswap_limit": MEMORY_LIMIT,
    "ulimits": {"nofile": {"soft": OPEN_FILES, "hard": 16 * OPEN_FILES}},
    "environment": {
        "BACKSIGHT_CACHE_SIZE": f"{BUDGET}MiB",
        "BACKSIGHT_QUERY_MEMORY": f"{BUDGET}MiB",
        "BACKSIGHT_JOB_MEMORY": f"{BUDGET}MiB",
        "BACKSIGHT_QUERY_TIMEOUT": f"{QUERY_TIMEOUT}s",
        "BACKSIGHT_MAX_RUNNING": str(MAX_RUNNING),
    },
}

# Seconds for which idle clients stay, and in which a small query beside them must be answered.
IDLE = 20


def assert_stopped_by(flags: list[str], client: Client, *arguments: str | Path) -> None:
    """The command fails soon enough, with an error that names one of `flags`."""
    done = client.attempt(*arguments, seconds=QUERY_TIMEOUT + 30)
    stopped = done.returncode == 1 and any(flag in done.stderr for flag in flags)
    assert stopped, f"{arguments} should be stopped by one of {flags}, and ended with {done.returncode}: {done.stderr}"


class Mistakes:
    def __init__(self, cluster: Cluster, orders: Orders) -> None:
        self.cluster = cluster
        self.orders = orders
        # A third of it, which is one node's share, is larger than `BUDGET`.
        self.history = Orders("history", 3_000_000)
        self.history.import_through(cluster.client(*cluster.nodes), cluster.folder)

        self.ledger = cluster.folder / "ledger.parquet"
        amounts = np.tile(np.array([250, -250], np.int32), 10_000_000)
        accounts = np.arange(len(amounts), dtype=np.int32) // 5000
        pq.write_table(pa.table({"account": pa.array(accounts), "amount": pa.array(amounts)}), self.ledger)
        self.plan = cluster.folder / "plan.json"
        columns = [{"name": "account", "kind": "key"}, {"name": "amount", "kind": "amount"}]
        root = {"op": "partition", "by": "account", "inner": {"op": "exact"}}
        self.plan.write_text(json.dumps({"columns": columns, "primary": "amount", "root": root}))

    def client(self, node: Node) -> Client:
        """It knows every node, so it could carry a harmful call from one to the next."""
        return self.cluster.client(node, *(other for other in self.cluster.nodes if other != node))

    def endless_query(self, node: Node, query: str) -> None:
        assert_stopped_by(["--query-memory", "--query-timeout"], self.client(node), "sql", query, "--format", "arrow")

    def text_of_all_rows_on_each_row(self, node: Node) -> None:
        self.endless_query(node, "SELECT id, string_agg(ref, ' ') OVER () AS refs FROM history WHERE id < 200000")

    def list_of_many_rows_on_each_row(self, node: Node) -> None:
        window = "array_agg(ref) OVER (PARTITION BY desk % 2)"
        self.endless_query(node, f"SELECT id, {window} AS refs FROM history WHERE id < 200000")

    def forgotten_join_condition(self, node: Node) -> None:
        self.endless_query(node, "SELECT sum((a.id + b.id) % 7) FROM history a, history b")

    def slow_to_plan(self, node: Node) -> None:
        # A planner that expands these calls doubles the expression, or more, at each level.
        expression = "cents"
        for level in range(1, 21):
            expression = f"coalesce(nullif({expression}, -{level}), 0)"
        client = self.client(node)
        try:
            client.expect(f"SELECT sum({expression}) FROM orders", [int(self.orders.cents.sum())], QUERY_TIMEOUT + 30)
        except AssertionError as error:
            # The manual does not promise that it can be planned within the limits, only that planning keeps to them.
            if not any(flag in str(error) for flag in ["--query-memory", "--query-timeout"]):
                raise

    def large_sort(self, node: Node) -> None:
        self.history.check_sort(self.client(node))

    def large_grouping(self, node: Node) -> None:
        self.history.check_grouping(self.client(node))

    def large_join(self, node: Node) -> None:
        self.history.check_join(self.client(node))

    def large_netting_job(self, node: Node) -> None:
        job: list[str | Path] = ["net", self.ledger, "--plan", self.plan, "--name", "netted", "--no-reports"]
        assert_stopped_by(["--job-memory"], self.client(node), *job)

    def readers_that_stop(self, node: Node) -> None:
        client = self.cluster.client(node)
        with ExitStack() as stack:
            for _ in range(MAX_RUNNING):
                reader = stack.enter_context(client.start("sql", "SELECT * FROM history"))
                stack.callback(reader.kill)
                assert reader.stdout and reader.stdout.readline() == b"id,desk,cents,ref\n", "a reader got no rows"
            self.check_answers_meanwhile(node)

    def idle_connections(self, node: Node) -> None:
        with ExitStack() as stack:
            for _ in range(OPEN_FILES + 50):
                stack.enter_context(socket.create_connection(("127.0.0.1", node.port), IDLE))
            self.check_answers_meanwhile(node)

    def check_answers_meanwhile(self, node: Node) -> None:
        deadline = time.monotonic() + IDLE
        while time.monotonic() < deadline:
            self.orders.check_total(self.cluster.client(node), IDLE)
            time.sleep(2)
