"""The image and the Compose file, as they are shipped."""

from cluster import Cluster
from node import eventually
from orders import Orders
from programs import docker, succeeds


def test_confined_nodes_answer_pass_their_health_checks_and_send_traces(cluster: Cluster, orders: Orders) -> None:
    for node in cluster.nodes:
        orders.check_sort(cluster.client(node))
        assert docker("exec", node.name, "id", "-u") == "10001"
        assert succeeds("docker", "exec", node.name, "touch", "/var/tmp/backsight/file")
        assert not succeeds("docker", "exec", node.name, "touch", "/var/lib/backsight/file")

    def all_healthy() -> bool:
        return all(node.inspect()["State"]["Health"]["Status"] == "healthy" for node in cluster.nodes)

    def all_traced() -> bool:
        requests = docker("logs", cluster.collector.name).splitlines()
        senders = {request.split()[1] for request in requests if request.startswith("/v1/traces ")}
        return all(node.addresses() & senders for node in cluster.nodes)

    eventually(all_healthy, "Docker takes each node for healthy")
    eventually(all_traced, "the collector has traces from each node")
