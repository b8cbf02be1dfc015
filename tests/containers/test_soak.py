"""Ordinary users and every mistake at once, on nodes with a hard limit on memory."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from subprocess import TimeoutExpired

import pytest
from cluster import running
from load import under_load
from mistakes import MEMORY_LIMIT, SMALL_NODES, Mistakes
from node import Node
from orders import Orders
from releases import Release

Mistake = Callable[[Mistakes, Node], None]

# Each list is one careless user, who makes its mistakes in turn.
CARELESS_USERS: list[list[Mistake]] = [
    [Mistakes.text_of_all_rows_on_each_row, Mistakes.list_of_many_rows_on_each_row, Mistakes.large_netting_job],
    [Mistakes.forgotten_join_condition, Mistakes.slow_to_plan],
    [Mistakes.large_sort, Mistakes.large_grouping, Mistakes.large_join],
    [Mistakes.readers_that_stop, Mistakes.idle_connections],
]


def repeat(mistakes: Mistakes, own: Sequence[Mistake], deadline: float) -> list[str]:
    """Makes each mistake once, and then again until the deadline. Returns those that did not end as they should."""
    nodes = mistakes.cluster.nodes
    faults: list[str] = []
    for turn in count():
        passes, place = divmod(turn, len(own))
        if passes > 0 and (faults or time.monotonic() > deadline):
            break
        mistake = own[place]
        node = nodes[(passes + place) % len(nodes)]
        start = time.monotonic()
        try:
            mistake(mistakes, node)
        except (AssertionError, OSError, TimeoutExpired) as error:
            faults.append(f"{mistake.__name__} at {node.service}: {error}")
        print(f"{mistake.__name__} at {node.service}: {time.monotonic() - start:.0f} s")
    return faults


def test_no_mistake_ends_a_node_or_fails_an_innocent_call(
    pytestconfig: pytest.Config, tmp_path: Path, current: Release, orders: Orders
) -> None:
    with running(tmp_path, current, SMALL_NODES) as cluster, cluster.no_node_ends():
        orders.import_through(cluster.client(*cluster.nodes), tmp_path)
        mistakes = Mistakes(cluster, orders)

        # Each user knows one node only, so that moving on to another cannot hide a failure.
        with under_load([cluster.client(node) for node in cluster.nodes], orders) as load:
            deadline = time.monotonic() + pytestconfig.getoption("soak_seconds")
            with ThreadPoolExecutor(len(CARELESS_USERS)) as threads:
                careless = [threads.submit(repeat, mistakes, own, deadline) for own in CARELESS_USERS]
            faults = [fault for user in careless for fault in user.result()]
            assert not faults, "\n".join(faults)

        for node in cluster.nodes:
            load.check_writes(cluster.client(node))
            print(f"{node.service} peaked at {node.peak_resident_bytes() >> 20} of {MEMORY_LIMIT >> 20} MiB")
        cluster.client(*cluster.nodes).call("verify")
