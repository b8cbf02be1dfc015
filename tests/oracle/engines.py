"""The engines that answer a query. Each server is started here, on loopback, in a folder of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import duckdb
import grpc
import psycopg
import pyarrow as pa
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

SERVICE = "backsight.v1.BacksightService"
Rows = list[tuple[Any, ...]]


class Refused(Exception):
    """The engine says that the query is wrong, or is not supported."""


class Failed(Exception):
    """The engine says that it went wrong itself."""


def rows_of(table: pa.Table) -> Rows:
    columns = [
        column.cast(pa.timestamp("us")) if column.type == pa.timestamp("ns") else column for column in table.columns
    ]
    return list(zip(*(column.to_pylist() for column in columns), strict=True))


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Backsight:
    """One node, called over gRPC."""

    def __init__(self, address: str) -> None:
        channel = grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])
        pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
        method = pool.FindServiceByName(SERVICE).methods_by_name["Query"]
        self.request, reply = (
            message_factory.GetMessageClass(kind) for kind in [method.input_type, method.output_type]
        )
        self.call = channel.unary_stream(f"/{SERVICE}/Query", self.request.SerializeToString, reply.FromString)

    def ask(self, sql: str, optimized: bool = True) -> pa.Table:
        try:
            replies = self.call(self.request(sql={"text": sql}, without={"rewrites": not optimized}), timeout=120)
            return pa.ipc.open_stream(b"".join(reply.arrow_ipc for reply in replies)).read_all()
        except grpc.RpcError as error:
            kind = Refused if error.code() == grpc.StatusCode.INVALID_ARGUMENT else Failed
            raise kind(error.details()) from None


@contextmanager
def backsight(binary: Path, memories: list[str]) -> Iterator[list[Backsight]]:
    """A cluster, with a node for each value of `--query-memory`."""
    addresses = [f"127.0.0.1:{port}" for port in free_ports(len(memories))]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        environment = {"BACKSIGHT_LOG": os.environ.get("BACKSIGHT_LOG", "error")}
        subprocess.run([binary, "init", "--shards", "3"], cwd=folder, env=environment, check=True, capture_output=True)
        for address, memory in zip(addresses, memories, strict=True):
            serve = [
                str(binary),
                "serve",
                "--peers",
                ",".join(addresses),
                "--listen",
                address,
                "--query-memory",
                memory,
            ]
            process = stack.enter_context(subprocess.Popen(serve, cwd=folder, env=environment, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            if not process.stdout or not process.stdout.readline().startswith(b"listening on"):
                raise Failed(f"the node at {address} did not start")
        for address in addresses:
            # This makes the node look for its peers at once.
            subprocess.run([binary, "status", "--server", address], env=environment, check=True, capture_output=True)
        yield [Backsight(address) for address in addresses]


class DuckDB:
    """DuckDB, set to divide integers as Backsight and PostgreSQL do."""

    def __init__(self) -> None:
        self.connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
        self.connection.execute("SET integer_division = true")

    def ask(self, sql: str, optimized: bool = True) -> Rows:
        try:
            self.connection.execute(f"PRAGMA {'enable' if optimized else 'disable'}_optimizer")
            return self.connection.execute(sql).fetchall()
        except duckdb.Error as error:
            raise Refused(str(error)) from None


# What the generator uses and PostgreSQL lacks, where a line of SQL supplies it.
FUNCTIONS = [
    "ifnull(a anycompatible, b anycompatible) RETURNS anycompatible AS 'SELECT coalesce(a, b)'",
    *(
        f"{field}(d date) RETURNS bigint AS 'SELECT extract({field} FROM d)::bigint'"
        for field in ["year", "month", "day", "quarter", "isodow"]
    ),
    "last_day(d date) RETURNS date AS $$SELECT (date_trunc('month', d) + INTERVAL '1 month -1 day')::date$$",
]


class PostgreSQL:
    def __init__(self, port: int) -> None:
        self.connection = psycopg.connect(
            host="127.0.0.1", port=port, user="oracle", dbname="postgres", autocommit=True
        )
        for function in FUNCTIONS:
            self.connection.execute(f"CREATE FUNCTION {function} LANGUAGE sql".encode())

    def ask(self, sql: str) -> Rows:
        try:
            cursor = self.connection.execute(sql.encode())
            return cursor.fetchall() if cursor.description else []
        except psycopg.Error as error:
            raise Refused(str(error)) from None


@contextmanager
def postgresql() -> Iterator[PostgreSQL | None]:
    """A server, or None if PostgreSQL is not installed."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        yield None
        return
    # PostgreSQL will not run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program: str, *arguments: str) -> None:
            command = [str(Path(initdb).with_name(program)), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        [port] = free_ports(1)
        run("initdb", "--username=oracle", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C.UTF-8")
        options = f"-p {port} -k {folder} -c listen_addresses=127.0.0.1 -c fsync=off -c jit=off -c timezone=UTC"
        run("pg_ctl", "-l", f"{folder}/log", "-o", options, "start")
        try:
            yield PostgreSQL(port)
        finally:
            run("pg_ctl", "--mode=immediate", "stop")
