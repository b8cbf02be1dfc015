"""Starts nodes on one store, and calls them through the Python driver."""

# The driver is not installed, so mypy sees it only when `client/python/src` is checked along with this.
# mypy: disable-error-code="import-not-found"

import os
import re
import socket
import subprocess
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import backsight
from backsight import _inputs, _jobs
from peers import metrics
from peers.bench import Bench, BenchError
from peers.command import environment
from peers.race import Trial, timed

# Who owns a shard follows from the nodes' addresses, so the same ports give the same counts in every run.
PORTS = range(17801, 17900)
MEETING_SECONDS = 60


@dataclass(frozen=True)
class Cluster:
    addresses: list[str]
    pids: list[int]
    db: backsight.Connection
    """To the first node, which so coordinates every call."""

    def ask(self, plan: Mapping[str, object], snapshot: int | None = None) -> Trial:
        """The answer is a list of tuples."""
        return timed(lambda: [tuple(row.values()) for row in self.db.plan(plan, snapshot=snapshot).to_dicts()])

    def job(self, kind: str, inputs: Mapping[str, Sequence[Path]]) -> Trial:
        """Times a job from submit to commit. The answer is the hashes of its outputs."""
        # `Jobs.submit` uploads and submits in one call, and the upload must stay off the clock.
        nodes = self.db._cluster
        request = {"kind": kind, "parameters": {}, "inputs": _inputs.send(nodes, inputs)}
        started = time.perf_counter()
        status = backsight.Job(nodes, _jobs._act(nodes, "SubmitJob", request)[0], request).wait().status
        seconds = time.perf_counter() - started
        if status.reused:
            raise BenchError(f"the {kind} job was answered from the store")
        return Trial(seconds, {output.path: output.id for output in status.outputs})

    def resident_bytes(self) -> int:
        return self._memory("VmRSS")

    def peak_bytes(self) -> int:
        return self._memory("VmHWM")

    def _memory(self, field: str) -> int:
        statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return sum(int(kib) * 1024 for kib in re.findall(rf"{field}:\s*(\d+)", statuses))


def can_pin(count: int) -> bool:
    return len(os.sched_getaffinity(0)) >= count


@contextmanager
def serving(
    bench: Bench, store: Path, count: int = 1, *, pinned: bool = False, flags: Sequence[str] = ()
) -> Generator[Cluster, None, None]:
    """Nodes that have all found each other. If `pinned`, each has one core to itself."""
    addresses, cores = _free_addresses(count), sorted(os.sched_getaffinity(0))
    serve = [str(bench.binary), "serve", "--data", str(store), "--peers", ",".join(addresses), *flags, "--listen"]
    quiet = environment() | {"BACKSIGHT_LOG": "error"}
    with ExitStack() as stack:
        pids = []
        for number, address in enumerate(addresses):
            pin = ["taskset", "--cpu-list", str(cores[number])] if pinned else []
            node = stack.enter_context(subprocess.Popen([*pin, *serve, address], env=quiet, stdout=subprocess.PIPE))
            stack.callback(node.kill)
            if not (node.stdout and node.stdout.readline().startswith(b"listening on")):
                raise BenchError(f"the node at {address} did not start")
            pids.append(node.pid)
        _wait_until_met(addresses)
        yield Cluster(addresses, pids, stack.enter_context(backsight.connect(addresses[0])))


def _free_addresses(count: int) -> list[str]:
    addresses: list[str] = []
    for port in PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            addresses.append(f"127.0.0.1:{port}")
        if len(addresses) == count:
            return addresses
    raise BenchError(f"fewer than {count} ports are free from {PORTS.start} to {PORTS[-1]}")


def _wait_until_met(addresses: Sequence[str]) -> None:
    deadline = time.monotonic() + MEETING_SECONDS
    while any(metrics.healthy_nodes(address) < len(addresses) for address in addresses):
        if time.monotonic() > deadline:
            raise BenchError(f"{len(addresses)} nodes did not find each other in {MEETING_SECONDS} s")
        time.sleep(0.05)
