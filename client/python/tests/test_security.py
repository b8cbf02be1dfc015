"""Tokens, TLS and client certificates, against real nodes."""

import traceback
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pytest
from clients.conftest import serving
from clients.secured import Secured, securing

import backsight
from backsight import netting as n

ROWS = pa.table({"id": ["a", "b"], "amount": ["1.00", "-1.00"]})
PLAN = n.plan("amount", n.exact(), columns=[n.amount("amount")])


@pytest.fixture(scope="module")
def node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Secured]:
    with securing(serving, tmp_path_factory.mktemp("secured")) as node:
        yield node


@pytest.fixture(scope="module")
def strict(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Secured]:
    """It also wants a certificate of its callers."""
    with securing(serving, tmp_path_factory.mktemp("strict"), "--tls-client-ca", "clients/ca.pem") as node:
        yield node


def connect(node: Secured, role: str) -> backsight.Connection:
    return backsight.connect(node.address, token=node.tokens[role], ca=node.server / "ca.pem")


def test_a_writer_commits_and_runs_a_job_and_a_reader_sees_it(node: Secured, table: str) -> None:
    with connect(node, "write") as writer, connect(node, "read") as reader:
        assert writer.load(ROWS, type="line").rows == writer.import_table(table, ROWS).rows == 2
        assert [group["size"] for group in n.net(ROWS, PLAN, connection=writer).groups.to_dicts()] == [2]
        assert reader.sql(f"SELECT id FROM {table}").to_dicts() == [{"id": "a"}, {"id": "b"}]
        assert len(reader.jobs.list()) == 1


def test_a_reader_commits_nothing_and_starts_no_job(node: Secured, table: str) -> None:
    with connect(node, "write") as writer, connect(node, "read") as reader:
        before = writer.import_table(table, ROWS).logseq
        for write in [
            lambda: reader.load(ROWS, type="line"),
            lambda: reader.import_table(table, ROWS, mode="replace"),
            lambda: reader.sql(f"DROP TABLE {table}"),
            lambda: n.net(ROWS, PLAN, connection=reader),
            lambda: n.net(f"table:{table}", PLAN, connection=reader),
        ]:
            with pytest.raises(backsight.AccessDeniedError, match="`write`"):
                write()
        assert reader.sql("SELECT 1").snapshot == before


@pytest.mark.parametrize(("token", "reason"), [(None, "takes a token"), ("a-wrong-guess", "does not know that token")])
def test_a_stranger_is_told_why_and_its_token_is_not_shown(node: Secured, token: str | None, reason: str) -> None:
    with backsight.connect(node.address, token=token, ca=node.server / "ca.pem") as db:
        for call in [lambda: db.sql("SELECT 1"), lambda: db.load(ROWS, type="line"), db.jobs.list]:
            with pytest.raises(backsight.AccessDeniedError, match=reason) as raised:
                call()
            assert "a-wrong-guess" not in "".join(traceback.format_exception(raised.value))


def test_a_node_is_reached_only_by_tls_and_only_if_it_is_trusted(node: Secured) -> None:
    for address, ca in [
        (node.address, None),
        (f"https://{node.address}", None),
        (node.address, node.clients / "ca.pem"),
    ]:
        with (
            backsight.connect(address, token=node.tokens["read"], ca=ca) as db,
            pytest.raises(backsight.UnavailableError),
        ):
            db.sql("SELECT 1")
    with connect(node, "read") as db:
        assert db.sql("SELECT 1 AS n").to_dicts() == [{"n": 1}]


def test_a_strict_node_wants_a_certificate_from_its_authority(strict: Secured) -> None:
    def ask(**identity: Path) -> object:
        ca, token = strict.server / "ca.pem", strict.tokens["read"]
        with backsight.connect(strict.address, token=token, ca=ca, **identity) as db:
            return db.sql("SELECT 1 AS n").to_dicts()

    assert ask(cert=strict.clients / "node.pem", key=strict.clients / "node.key") == [{"n": 1}]
    for identity in [{}, {"cert": strict.server / "node.pem", "key": strict.server / "node.key"}]:
        with pytest.raises(backsight.UnavailableError):
            ask(**identity)


def test_variables_do_as_well_and_a_certificate_is_no_token(strict: Secured, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("BACKSIGHT_SERVER", strict.address)
    monkeypatch.setenv("BACKSIGHT_TLS_CA", str(strict.server / "ca.pem"))
    monkeypatch.setenv("BACKSIGHT_TLS_CERT", str(strict.clients / "node.pem"))
    monkeypatch.setenv("BACKSIGHT_TLS_KEY", str(strict.clients / "node.key"))
    with backsight.connect() as db, pytest.raises(backsight.AccessDeniedError, match="takes a token"):
        db.sql("SELECT 1")
    monkeypatch.setenv("BACKSIGHT_TOKEN", strict.tokens["write"])
    with backsight.connect() as db:
        assert db.load(ROWS, type="line").rows == 2
