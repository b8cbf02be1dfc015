"""Two real nodes on one store, for the real clients to talk to. The tests of the Python driver use them too."""

import os
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import adbc_driver_flightsql.dbapi as flightsql
import pytest

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).resolve().parents[2] / "target"))
BINARY = (TARGET / "debug/backsight").resolve()

HISTORY = """\
day,op,id,from,to,type,size
1,,raw,,,file,10
1,,report,,,9,
1,,,raw,report,feeds,
2,delete,report,,,,
"""


def free_addresses(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    addresses = [f"127.0.0.1:{held.getsockname()[1]}" for held in sockets]
    for held in sockets:
        held.close()
    return addresses


def place(folder):
    return {"cwd": folder, "env": {"BACKSIGHT_LOG": "error"}, "stdout": subprocess.PIPE, "text": True}


@contextmanager
def serving(folder, count, *flags):
    """A cluster on the store in `folder`, as each node's process by its address."""
    addresses = free_addresses(count)
    serve = [BINARY, "serve", *flags, "--peers", ",".join(addresses), "--listen"]
    processes = {address: subprocess.Popen([*serve, address], **place(folder)) for address in addresses}
    try:
        for process in processes.values():
            assert process.stdout.readline().startswith("listening on")
        yield processes
    finally:
        for process in processes.values():
            process.kill()
            process.communicate()


@pytest.fixture(scope="session")
def nodes(tmp_path_factory):
    """The addresses. Snapshot 1 has the artifacts `raw` and `report`, and snapshot 2 only `raw`."""
    folder = tmp_path_factory.mktemp("store")
    subprocess.run([BINARY, "load", "-", "--commit-by", "day"], input=HISTORY, check=True, **place(folder))
    with serving(folder, 2) as processes:
        yield list(processes)


@pytest.fixture
def guarded(tmp_path):
    """The address of a node on the store in `tmp_path`, whose token for each role is `token-for-<role>`."""
    (tmp_path / "tokens").write_text("".join(f"{role} token-for-{role}\n" for role in ["read", "write", "cluster"]))
    with serving(tmp_path, 1, "--token-file", "tokens") as processes:
        yield next(iter(processes))


@pytest.fixture
def connect(nodes):
    def connect(**headers):
        options = {f"adbc.flight.sql.rpc.call_header.backsight-{name}": value for name, value in headers.items()}
        return flightsql.connect(f"grpc://{nodes[0]}", db_kwargs=options, autocommit=True)

    return connect


@pytest.fixture
def connection(connect):
    with connect() as connection:
        yield connection


@pytest.fixture
def cursor(connection):
    with connection.cursor() as cursor:
        yield cursor


@pytest.fixture
def table(request):
    """A name that no other test uses."""
    return request.node.originalname
