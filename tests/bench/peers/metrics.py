"""Reads the nodes' `/metrics`."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from http.client import HTTPConnection
from typing import NamedTuple

PEER_SERVICES = ("backsight.v1.PeerService", "worker.WorkerService")
SETTLING_SECONDS = 0.05


class Sample(NamedTuple):
    name: str
    labels: dict[str, str]
    value: int

    def is_between_nodes(self) -> bool:
        """Nodes call `Identify` every second, whatever they are asked."""
        return self.labels.get("service") in PEER_SERVICES and self.labels.get("method") != "Identify"


class Traffic(NamedTuple):
    calls: int
    call_bytes: int
    store_requests: int


def healthy_nodes(address: str) -> int:
    return sum(sample.value for sample in _scrape(address) if sample.name == "backsight_nodes_healthy")


def traffic_of(call: Callable[[], object], addresses: Sequence[str]) -> tuple[Traffic, object]:
    """What all the nodes together did during a call, and the call's answer."""
    before = _totals(addresses)
    answer = call()
    # A call is counted when it ends, which for one that is cancelled may be after the client has its answer.
    earlier, after = None, _totals(addresses)
    while earlier is None or earlier.calls != after.calls:
        time.sleep(SETTLING_SECONDS)
        earlier, after = after, _totals(addresses)
    return Traffic(*(new - old for new, old in zip(after, before, strict=True))), answer


def _totals(addresses: Sequence[str]) -> Traffic:
    samples = [sample for address in addresses for sample in _scrape(address)]
    between = [sample for sample in samples if sample.is_between_nodes()]
    return Traffic(
        sum(sample.value for sample in between if sample.name == "backsight_call_duration_seconds_count"),
        sum(sample.value for sample in between if sample.name == "backsight_call_traffic_bytes_total"),
        sum(sample.value for sample in samples if sample.name == "backsight_store_requests_total"),
    )


def _scrape(address: str) -> list[Sample]:
    """The samples that are whole numbers."""
    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    return [
        Sample(name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), int(value))
        for name, labels, value in re.findall(r"^(\w+)(\{.*\})? (\d+)$", text, re.MULTILINE)
    ]
