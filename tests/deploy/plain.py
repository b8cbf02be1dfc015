"""Runs the command of a deploy file as a plain process, with loopback for its network and a folder for its mounts."""

import json
import os
import re
import select
import shlex
import shutil
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPSConnection
from pathlib import Path

import pytest
from clients.conftest import BINARY

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
MANUAL = (ROOT / "docs/operations.md").read_text()

# Seconds after which something is taken to hang.
PATIENCE = 120

# The memory that a node may use beyond its cache and its budgets for queries and jobs.
OVERHEAD = 512 << 20


def tool(name: str) -> str:
    """The path of a program. Without it a test is skipped, or in CI fails."""
    path = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if path is None:
        if os.environ.get("CI"):
            pytest.fail(f"{name} is not installed")
        pytest.skip(f"{name} is not installed")
    return path


def run(*command: str | Path, cwd: Path = ROOT) -> subprocess.CompletedProcess[str]:
    """Standard error is part of `stdout`."""
    return subprocess.run(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=PATIENCE, check=False
    )


def passes(*command: str | Path, cwd: Path = ROOT) -> str:
    done = run(*command, cwd=cwd)
    assert done.returncode == 0, done.stdout
    return done.stdout


def eventually(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


def section(heading: str) -> str:
    return re.split(r"\n##+ ", MANUAL.split(f"# {heading}\n")[1])[0]


def commands(heading: str, start: str) -> list[list[str]]:
    """The commands in a section of the manual that begin with `start`."""
    lines = section(heading).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(start)]


def seconds(duration: str) -> int:
    return int(duration.removesuffix("s"))


def size(text: str) -> int:
    """The bytes of `2GiB`, `2Gi` or `2g`."""
    number, unit = re.split(r"(?<=\d)(?=\D)", text)
    return int(number) << {"m": 20, "g": 30}[unit[0].lower()]


@dataclass(frozen=True)
class Secrets:
    """A folder that `make-secrets` filled."""

    folder: Path

    @classmethod
    def make(cls, folder: Path, *hosts: str) -> "Secrets":
        tool("openssl")
        passes(DEPLOY / "make-secrets", folder, *hosts)
        return cls(folder)

    def token(self, role: str) -> str:
        return next(line.split()[1] for line in self.lines("tokens") if line.startswith(f"{role} "))

    def lines(self, name: str) -> list[str]:
        return (self.folder / name).read_text().splitlines()

    def certifies(self, host: str, purpose: str = "sslserver") -> bool:
        check = ["-x509_strict", "-purpose", purpose, "-verify_hostname", host, "-CAfile", "ca.pem", "node.pem"]
        return run(tool("openssl"), "verify", *check, cwd=self.folder).returncode == 0


@dataclass(frozen=True)
class Image:
    """What the last stage of the Dockerfile says."""

    entrypoint: list[str]
    command: list[str]
    environment: dict[str, str]
    user: str
    port: int

    @classmethod
    def read(cls) -> "Image":
        stage = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").rpartition("\nFROM ")[2]
        said = dict(re.findall(r"^([A-Z]+) (.*)$", stage, re.MULTILINE))
        environment = variables(shlex.split(said["ENV"]))
        return cls(
            json.loads(said["ENTRYPOINT"]), json.loads(said["CMD"]), environment, said["USER"], int(said["EXPOSE"])
        )


def variables(assignments: Sequence[str]) -> dict[str, str]:
    return dict(assignment.split("=", 1) for assignment in assignments)


def replaced(text: str, replacements: Mapping[str, str]) -> str:
    """In one pass, and the longest first."""
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda found: replacements[found[0]], text) if replacements else text


@dataclass(frozen=True)
class Node:
    process: subprocess.Popen[str]
    address: str
    secrets: Secrets
    log: Path

    def get(self, path: str, role: str | None = None) -> tuple[int, str]:
        context = ssl.create_default_context(cafile=self.secrets.folder / "ca.pem")
        headers = {"authorization": f"Bearer {self.secrets.token(role)}"} if role else {}
        with closing(HTTPSConnection(self.address, context=context, timeout=PATIENCE)) as connection:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def call(self, role: str, *arguments: str | Path) -> str:
        """What a command prints when it calls this node."""
        settings = {"BACKSIGHT_TOKEN": self.secrets.token(role), "BACKSIGHT_TLS_CA": self.secrets.folder / "ca.pem"}
        command = [BINARY, *arguments, "--server", self.address]
        environment = {name: str(value) for name, value in settings.items()}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def metric(self, name: str) -> float:
        [value] = re.findall(rf"^backsight_{name} (\S+)$", self.get("/metrics", "read")[1], re.MULTILINE)
        return float(value)

    def sees(self, count: int) -> None:
        wanted = f"\nbacksight_nodes_healthy {count}\n"
        eventually(lambda: wanted in self.get("/metrics", "read")[1], f"{self.address} has {count} healthy nodes")

    def stop(self, signal: int) -> int:
        self.process.send_signal(signal)
        return self.process.wait(PATIENCE)

    def logged(self) -> list[dict[str, object]]:
        return [json.loads(line) for line in self.log.read_text().splitlines()]


@contextmanager
def started(
    command: Sequence[str], environment: Mapping[str, str], here: Mapping[str, str], secrets: Secrets, folder: Path
) -> Iterator[Node]:
    """A node, with each address and path of `here` replaced by its stand-in."""
    assert Path(command[0]).name == "backsight"
    arguments = [replaced(argument, here) for argument in command[1:]]
    settings = {name: replaced(value, here) for name, value in environment.items()}
    for value in [*arguments, *settings.values()]:
        assert set(re.findall(r"([\w.-]+):\d+", value)) <= {"127.0.0.1"}, f"{value} is beyond loopback"
    if any("s3://" in value for value in [*arguments, *settings.values()]):
        assert {"AWS_ENDPOINT", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} <= settings.keys()

    log = folder / "log"
    with log.open("w") as errors:
        process = subprocess.Popen(
            [BINARY, *arguments], env=settings, cwd=folder, stdout=subprocess.PIPE, stderr=errors, text=True
        )
    try:
        assert process.stdout and select.select([process.stdout], [], [], PATIENCE)[0], log.read_text()
        line = process.stdout.readline()
        assert line.startswith("listening on "), log.read_text()
        yield Node(process, line.split()[-1], secrets, log)
    finally:
        process.kill()
        process.communicate()


@contextmanager
def secured(secrets: Secrets, folder: Path, *flags: str, tokens: Path | None = None) -> Iterator[Node]:
    """A node with tokens and TLS that comes from no deploy file."""
    folder.mkdir(exist_ok=True)
    files = {"TOKEN_FILE": tokens or "tokens", "TLS_CA": "ca.pem", "TLS_CERT": "node.pem", "TLS_KEY": "node.key"}
    environment = {f"BACKSIGHT_{name}": str(secrets.folder / file) for name, file in files.items()}
    environment |= {"BACKSIGHT_LISTEN": "127.0.0.1:0", "BACKSIGHT_LOG_FORMAT": "json"}
    with started(["backsight", "serve", *flags], environment, {}, secrets, folder) as node:
        yield node


def assert_has_limits(node: Node, environment: Mapping[str, str]) -> None:
    """A node ignores a variable that it does not know, so this asks what it took."""
    assert node.metric("job_memory_limit_bytes") == size(environment["BACKSIGHT_JOB_MEMORY"])
    assert node.metric("spill_limit_bytes") == size(environment["BACKSIGHT_SPILL_LIMIT"])


def assert_is_one_cluster(nodes: Sequence[Node]) -> None:
    """They find each other, share the shards, and all answer with what one of them committed."""
    for node in nodes:
        node.sees(len(nodes))
    assert nodes[0].call("write", "load", ROOT / "docs/examples/graph.csv") == "1\n"
    for node in nodes:
        assert node.call("read", "sql", "SELECT count(*) AS n FROM artifacts") == "n\n5\n"
        assert node.get("/metrics")[0] == 401
