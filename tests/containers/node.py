"""One node's container: what Docker and the node say about it, and the faults that can be done to it."""

import json
import re
import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any

import bases
from client import PATIENCE
from programs import docker


def eventually(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.5)


@dataclass(frozen=True)
class Container:
    name: str

    def inspect(self) -> dict[str, Any]:
        described: dict[str, Any] = json.loads(docker("container", "inspect", self.name))[0]
        return described

    def addresses(self) -> set[str]:
        """Its IP address on each of its networks."""
        return {network["IPAddress"] for network in self.inspect()["NetworkSettings"]["Networks"].values()}

    def life(self) -> dict[str, object]:
        """This changes if the container ends, even if Docker starts it again."""
        described = self.inspect()
        state = {key: described["State"][key] for key in ["Status", "StartedAt", "OOMKilled"]}
        return state | {"name": self.name, "restarts": described["RestartCount"]}

    @contextmanager
    def paused(self) -> Iterator[None]:
        docker("pause", self.name)
        try:
            yield
        finally:
            docker("unpause", self.name)

    @contextmanager
    def cut_off_from(self, others: Iterable["Container"]) -> Iterator[None]:
        """Drops the packets between this container and the others, and tells neither side."""
        addresses = ", ".join(address for other in others for address in other.addresses())
        self.nft(f"""
            table ip cut {{
                chain incoming {{ type filter hook prerouting priority 0; ip saddr {{ {addresses} }} drop; }}
                chain outgoing {{ type filter hook postrouting priority 0; ip daddr {{ {addresses} }} drop; }}
            }}
        """)
        try:
            yield
        finally:
            self.nft("delete table ip cut")

    def nft(self, rules: str) -> None:
        docker("run", "--rm", "--network", f"container:{self.name}", "--cap-add", "NET_ADMIN", bases.firewall(), rules)


@dataclass(frozen=True)
class Node(Container):
    service: str
    # On the host's loopback.
    port: int
    authority: Path
    token: str

    def get(self, path: str) -> tuple[int, str]:
        """The status is 0 if the node does not answer."""
        context = ssl.create_default_context(cafile=self.authority)
        try:
            with closing(HTTPSConnection("127.0.0.1", self.port, context=context, timeout=20)) as connection:
                connection.request("GET", path, headers={"authorization": f"Bearer {self.token}"})
                response = connection.getresponse()
                return response.status, response.read().decode()
        except (OSError, HTTPException) as error:
            return 0, str(error)

    def metric(self, name: str) -> float | None:
        found = re.search(rf"^backsight_{name} (\S+)$", self.get("/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else None

    def wait_until_ready(self) -> None:
        eventually(lambda: self.get("/readyz")[0] == 200, f"{self.service} is ready")

    def wait_until_it_sees(self, count: int) -> None:
        eventually(lambda: self.metric("nodes_healthy") == count, f"{self.service} has {count} healthy nodes")

    def peak_resident_bytes(self) -> int:
        [kibibytes] = re.findall(r"VmHWM:\s+(\d+)", docker("exec", self.name, "cat", "/proc/1/status"))
        return int(kibibytes) << 10
