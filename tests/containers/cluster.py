"""deploy/compose/compose.yaml, brought up as a project of its own."""

import json
import secrets
import shutil
import socket
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import bases
from client import Client
from node import Container, Node
from programs import ROOT, compose_command, run
from releases import Release

COMPOSE = ROOT / "deploy/compose"
SERVICES = ["node1", "node2", "node3"]


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Cluster:
    """Its secrets are in `folder`, and its ports are free ones, so it leaves a user's own cluster alone."""

    def __init__(self, folder: Path, release: Release, settings: Mapping[str, object]) -> None:
        """`settings` is laid over each node's service."""
        self.folder = folder
        self.release = release
        self.settings = settings
        self.images = dict.fromkeys(SERVICES, release.image)
        self.project = f"backsight-test-{secrets.token_hex(4)}"

        run(ROOT / "deploy/make-secrets", folder / "secrets", *SERVICES)
        shutil.copy(COMPOSE / "collector.yaml", folder)
        self.authority = folder / "secrets/ca.pem"
        self.tokens = dict(line.split() for line in (folder / "secrets/tokens").read_text().splitlines())

        collector_port, *ports = free_ports(1 + len(SERVICES))
        self.nodes = [
            Node(self.container_name(service), service, port, self.authority, self.tokens["read"])
            for service, port in zip(SERVICES, ports, strict=True)
        ]
        self.s3 = Container(self.container_name("s3"))
        self.collector = Container(self.container_name("collector"))
        self.variables = {
            "S3_IMAGE": bases.s3(),
            "COLLECTOR_IMAGE": bases.collector(),
            "COLLECTOR_PORT": str(collector_port),
            **{f"{node.service.upper()}_PORT": str(node.port) for node in self.nodes},
        }

    def container_name(self, service: str) -> str:
        return f"{self.project}-{service}"

    def compose(self, *arguments: str) -> str:
        services: dict[str, dict[str, object]] = {"s3": {}, "collector": {}}
        for service, image in self.images.items():
            # With no outer name server, the name of a stopped node is not asked for beyond this machine.
            services[service] = {"image": image, "build": {"context": str(ROOT)}, "dns": "127.0.0.1", **self.settings}
        for service, settings in services.items():
            settings["container_name"] = self.container_name(service)
        override = self.folder / "override.json"
        override.write_text(json.dumps({"services": services}))

        files = [f"--file={COMPOSE / 'compose.yaml'}", f"--file={override}"]
        project = [f"--project-name={self.project}", f"--project-directory={self.folder}"]
        return run(*compose_command(), *files, *project, *arguments, variables=self.variables)

    def client(self, *nodes: Node, release: Release | None = None) -> Client:
        """It calls the first of `nodes`, and moves on to the others if that one is lost."""
        variables = {
            "BACKSIGHT_SERVER": ",".join(f"127.0.0.1:{node.port}" for node in nodes),
            "BACKSIGHT_TOKEN": self.tokens["admin"],
            "BACKSIGHT_TLS_CA": str(self.authority),
        }
        return Client((release or self.release).binary, variables)

    def clients(self, *nodes: Node) -> list[Client]:
        """For each of `nodes`, a client that starts at it and knows the rest."""
        return [self.client(*nodes[first:], *nodes[:first]) for first in range(len(nodes))]

    def wait_until_whole(self) -> None:
        for node in self.nodes:
            node.wait_until_ready()
            node.wait_until_it_sees(len(self.nodes))

    def replace(self, node: Node, release: Release) -> None:
        """One step of a roll: stops the node, starts a new container in its place, and waits until that is ready."""
        self.compose("stop", node.service)
        status = node.inspect()["State"]["ExitCode"]
        assert status == 0, f"{node.service} ended with {status} when it was asked to stop"
        self.compose("rm", "--force", "-v", node.service)
        self.images[node.service] = release.image
        self.compose("up", "--detach", "--no-build", "--no-deps", node.service)
        node.wait_until_ready()

    @contextmanager
    def no_node_ends(self) -> Iterator[None]:
        before = [node.life() for node in self.nodes]
        try:
            yield
        finally:
            # A node's end is reported even if a call failed too, since it is the likely cause.
            changed = [life for node in self.nodes if (life := node.life()) not in before]
            assert not changed, f"nodes ended: {changed}"


@contextmanager
def running(folder: Path, release: Release, settings: Mapping[str, object] | None = None) -> Iterator[Cluster]:
    cluster = Cluster(folder, release, settings or {})
    try:
        cluster.compose("up", "--detach", "--no-build")
        cluster.wait_until_whole()
        yield cluster
    finally:
        try:
            # pytest shows this if a test has failed.
            print(cluster.compose("logs", "--no-color", "--tail=30", *SERVICES))
        finally:
            cluster.compose("down", "--volumes", "--timeout=1")
