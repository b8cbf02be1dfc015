"""Two real nodes on one store, for the real clients to talk to."""

import os
import socket
import subprocess
from pathlib import Path

import adbc_driver_flightsql.dbapi as flightsql
import pytest

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target"))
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


@pytest.fixture(scope="session")
def nodes(tmp_path_factory):
    """The addresses. Snapshot 1 has the artifacts `raw` and `report`, and snapshot 2 only `raw`."""
    folder, addresses = tmp_path_factory.mktemp("store"), free_addresses(2)
    place = {"cwd": folder, "env": {"BACKSIGHT_LOG": "error"}, "stdout": subprocess.PIPE, "text": True}
    subprocess.run([BINARY, "load", "-", "--commit-by", "day"], input=HISTORY, check=True, **place)
    serve = [BINARY, "serve", "--peers", ",".join(addresses), "--listen"]
    processes = [subprocess.Popen([*serve, address], **place) for address in addresses]
    try:
        for process in processes:
            assert process.stdout.readline().startswith("listening on")
        yield addresses
    finally:
        for process in processes:
            process.kill()
            process.communicate()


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
