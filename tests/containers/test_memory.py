"""Nodes in containers with a hard limit on memory, which the kernel enforces by killing them."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from cluster import running
from mistakes import MEMORY_LIMIT, SMALL_NODES, Mistakes
from node import Node
from orders import Orders
from releases import Release


def test_the_default_budgets_follow_the_container(tmp_path: Path, current: Release) -> None:
    # A variable without a value is taken out of the container's environment.
    unset = dict.fromkeys(["BACKSIGHT_CACHE_SIZE", "BACKSIGHT_QUERY_MEMORY", "BACKSIGHT_JOB_MEMORY"])
    with running(tmp_path, current, {"mem_limit": "3g", "environment": unset}) as cluster:
        budgets = [cluster.nodes[0].metric(f"{name}_limit_bytes") for name in ["cache", "query_memory", "job_memory"]]
        # Jobs get what is left beside the other two and the overhead.
        assert budgets == [768 << 20, 768 << 20, 1024 << 20]


@pytest.fixture(scope="module")
def mistakes(tmp_path_factory: pytest.TempPathFactory, current: Release, orders: Orders) -> Iterator[Mistakes]:
    with running(tmp_path_factory.mktemp("small"), current, SMALL_NODES) as cluster:
        assert [node.inspect()["HostConfig"]["Memory"] for node in cluster.nodes] == [MEMORY_LIMIT] * 3
        orders.import_through(cluster.client(*cluster.nodes), cluster.folder)
        yield Mistakes(cluster, orders)


@pytest.mark.parametrize(
    "mistake",
    [
        Mistakes.large_sort,
        Mistakes.large_grouping,
        Mistakes.large_join,
        Mistakes.text_of_all_rows_on_each_row,
        Mistakes.list_of_many_rows_on_each_row,
        Mistakes.large_netting_job,
    ],
)
def test_work_that_does_not_fit_spills_or_fails_alone(
    mistakes: Mistakes, orders: Orders, mistake: Callable[[Mistakes, Node], None]
) -> None:
    cluster = mistakes.cluster
    cluster.wait_until_whole()
    with cluster.no_node_ends():
        mistake(mistakes, cluster.nodes[0])
        for node in cluster.nodes:
            orders.check_join(cluster.client(node))
