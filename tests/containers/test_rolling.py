"""Replacing one node at a time, while users are at work."""

from pathlib import Path

from cluster import Cluster, running
from load import under_load
from orders import Orders
from releases import Release


def test_a_rolling_restart_fails_no_call_and_loses_no_write(cluster: Cluster, current: Release, orders: Orders) -> None:
    with under_load(cluster.clients(*cluster.nodes), orders) as load:
        for node in cluster.nodes:
            cluster.replace(node, current)
            load.wait_for_a_round()
    cluster.wait_until_whole()
    for node in cluster.nodes:
        load.check_writes(cluster.client(node))
    cluster.client(*cluster.nodes).call("verify")


def test_a_rolling_upgrade_from_release_1_fails_no_call_and_loses_no_write(
    tmp_path: Path, release_1: Release, current: Release, orders: Orders
) -> None:
    with running(tmp_path, release_1) as cluster:
        first, *others = cluster.nodes
        orders.import_through(cluster.client(first), tmp_path)
        new_client = cluster.client(first, release=current)

        # The users keep their old command throughout.
        with under_load(cluster.clients(*cluster.nodes), orders) as load:
            cluster.replace(first, current)
            first.wait_until_it_sees(1)
            for node in others:
                node.wait_until_it_sees(2)
            load.wait_for_a_round()
            too_early = new_client.attempt("upgrade")
            assert too_early.returncode != 0 and "upgrade every node first" in too_early.stderr

            for node in others:
                cluster.replace(node, current)
                load.wait_for_a_round()
            cluster.wait_until_whole()
            assert b"safe-writers" in new_client.call("upgrade")

        for node in cluster.nodes:
            load.check_writes(cluster.client(node, release=current))
        new_client.call("verify")
