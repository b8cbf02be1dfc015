"""ADBC and pyarrow against a node with tokens and TLS."""

from collections.abc import Iterator

import adbc_driver_flightsql.dbapi as flightsql
import pyarrow as pa
import pytest
from adbc_driver_flightsql import DatabaseOptions
from adbc_driver_manager import AdbcStatusCode
from conftest import serving
from pyarrow import flight
from secured import Secured, securing

SCHEMES = ["basic", "bearer"]


@pytest.fixture(scope="module")
def node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Secured]:
    with securing(serving, tmp_path_factory.mktemp("secured")) as node:
        yield node


def connect(node: Secured, scheme: str, token: str) -> flightsql.Connection:
    options = {
        "basic": {"username": "anyone", "password": token},
        "bearer": {DatabaseOptions.AUTHORIZATION_HEADER.value: f"Bearer {token}"},
        "none": {},
    }[scheme]
    options[DatabaseOptions.TLS_ROOT_CERTS.value] = (node.server / "ca.pem").read_text()
    return flightsql.connect(f"grpc+tls://{node.address}", db_kwargs=options, autocommit=True)


def ask(node: Secured, scheme: str, token: str, query: str) -> list[tuple[object, ...]]:
    with connect(node, scheme, token) as connection, connection.cursor() as cursor:
        cursor.execute(query)
        return cursor.fetchall()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_writer_ingests_and_a_reader_reads(node: Secured, scheme: str) -> None:
    with connect(node, scheme, node.tokens["write"]) as connection, connection.cursor() as cursor:
        assert cursor.adbc_ingest(f"by_{scheme}", pa.table({"n": [1, 2]})) == 2
    assert ask(node, scheme, node.tokens["read"], f"SELECT sum(n) FROM by_{scheme}") == [(3,)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_reader_commits_nothing(node: Secured, scheme: str) -> None:
    token, name = node.tokens["read"], f"kept_from_{scheme}"
    with connect(node, scheme, node.tokens["write"]) as connection, connection.cursor() as cursor:
        cursor.adbc_ingest(name, pa.table({"n": [1]}))
    before = ask(node, scheme, token, "SELECT count(*) FROM commits")
    with connect(node, scheme, token) as connection:
        for write in [
            lambda cursor: cursor.adbc_ingest(name, pa.table({"n": [2]}), mode="append"),
            lambda cursor: cursor.executemany(f"INSERT INTO {name} VALUES (?)", [(2,), (3,)]),
            lambda cursor: cursor.executescript(f"DROP TABLE {name}"),
            lambda cursor: cursor.execute(f"INSERT INTO {name} VALUES (2)"),
        ]:
            with connection.cursor() as cursor, pytest.raises(flightsql.Error, match="`write`") as raised:
                write(cursor)
            assert raised.value.status_code == AdbcStatusCode.UNAUTHORIZED
    assert ask(node, scheme, token, "SELECT count(*) FROM commits") == before


@pytest.mark.parametrize("scheme", [*SCHEMES, "none"])
def test_a_stranger_is_refused_and_its_token_is_not_echoed(node: Secured, scheme: str) -> None:
    with pytest.raises(flightsql.Error, match="token") as raised:
        ask(node, scheme, "a-wrong-guess", "SELECT 1")
    assert raised.value.status_code == AdbcStatusCode.UNAUTHENTICATED
    assert "a-wrong-guess" not in str(raised.value)


def test_the_handshake_of_pyarrow_gives_a_header_that_is_let_in(node: Secured) -> None:
    roots = (node.server / "ca.pem").read_bytes()
    with flight.FlightClient(f"grpc+tls://{node.address}", tls_root_certs=roots) as client:
        header = client.authenticate_basic_token("anyone", node.tokens["read"])
        assert client.list_actions(flight.FlightCallOptions(headers=[header]))
        with pytest.raises(flight.FlightUnauthenticatedError):
            client.list_actions()
