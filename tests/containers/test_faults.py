"""A node that is cut off or paused, while users are at work."""

from cluster import Cluster
from load import under_load
from node import eventually
from orders import Orders


def check_recovery(cluster: Cluster, orders: Orders) -> None:
    cluster.wait_until_whole()
    for node in cluster.nodes:
        orders.check_join(cluster.client(node))


def test_both_sides_of_a_partition_answer_and_write_while_they_have_the_store(cluster: Cluster, orders: Orders) -> None:
    *others, lone = cluster.nodes
    with cluster.no_node_ends(), under_load([cluster.client(node) for node in cluster.nodes], orders) as load:
        with lone.cut_off_from(others):
            lone.wait_until_it_sees(1)
            for node in others:
                node.wait_until_it_sees(2)
            load.wait_for_a_round()
        check_recovery(cluster, orders)
    for node in cluster.nodes:
        load.check_writes(cluster.client(node))


def test_a_node_without_the_store_is_not_ready_and_the_others_do_without_it(cluster: Cluster, orders: Orders) -> None:
    *others, lone = cluster.nodes
    with cluster.no_node_ends(), under_load([cluster.client(node) for node in others], orders) as load:
        with lone.cut_off_from([cluster.s3]):
            eventually(lambda: lone.get("/readyz")[0] == 503, "the node is not ready")
            assert lone.get("/healthz")[0] == 200
            load.wait_for_a_round()
        check_recovery(cluster, orders)
    load.check_writes(cluster.client(lone))


def test_a_paused_node_is_left_out_and_then_catches_up(cluster: Cluster, orders: Orders) -> None:
    *others, sleeper = cluster.nodes
    with cluster.no_node_ends(), under_load([cluster.client(node) for node in others], orders) as load:
        with sleeper.paused():
            for node in others:
                node.wait_until_it_sees(2)
            load.wait_for_a_round()
            orders.check_total(cluster.client(sleeper, *others), seconds=20)
        check_recovery(cluster, orders)
    load.check_writes(cluster.client(sleeper))
