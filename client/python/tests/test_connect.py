"""Addresses, credentials, and nodes that are not there."""

import subprocess
import threading
import traceback

import pytest
from clients.conftest import free_addresses, serving
from pyarrow import flight
from scripted import status

import backsight
from backsight import _cluster


def test_no_address_names_the_variable():
    with pytest.raises(backsight.InvalidInputError, match="set BACKSIGHT_SERVER"):
        backsight.connect()


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:0", "127.0.0.1:65536", "ftp://127.0.0.1:1", "::1:1"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(backsight.InvalidInputError, match="give HOST:PORT"):
        backsight.connect(address)


def test_a_dead_address_is_passed_over(nodes):
    [dead] = free_addresses(1)
    for addresses in ([dead, nodes[1]], f"{dead}, http://{nodes[1]}"):
        assert backsight.connect(addresses).sql("SELECT 1 AS one").to_dicts() == [{"one": 1}]


def test_when_no_node_answers_the_error_names_each():
    addresses = free_addresses(2)
    with pytest.raises(backsight.UnavailableError) as raised:
        backsight.connect(addresses).sql("SELECT 1")
    reasons = [f"{address} is unavailable: Failed to connect to remote host" for address in addresses]
    assert all(reason in str(raised.value) for reason in reasons)


def test_a_closed_connection_says_so(db):
    db.close()
    with pytest.raises(backsight.InvalidInputError, match="closed"):
        db.sql("SELECT 1")


def test_the_token_is_an_argument_or_else_a_variable(scripted, monkeypatch):
    node = scripted(actions=[status("done")])
    backsight.connect(node.address).jobs.list()
    monkeypatch.setenv("BACKSIGHT_TOKEN", "ambient\n")
    backsight.connect(node.address).jobs.list()
    backsight.connect(node.address, token="given").jobs.list()
    assert [headers.get("authorization") for headers in node.headers.seen] == [
        None,
        ["Bearer ambient"],
        ["Bearer given"],
    ]


@pytest.mark.parametrize("refusal", [flight.FlightUnauthenticatedError, flight.FlightUnauthorizedError])
def test_a_refused_token_is_neither_tried_again_nor_shown(scripted, refusal):
    node, token = scripted(actions=[refusal("not you")]), "s3cret"
    db = backsight.connect(node.address, token=token)
    with pytest.raises(backsight.AccessDeniedError, match="^not you") as raised:
        db.jobs.list()
    assert len(node.calls) == 1
    assert token not in repr(db) + "".join(traceback.format_exception(raised.value))


def test_a_token_that_cannot_be_a_header_is_refused_unseen():
    with pytest.raises(backsight.InvalidInputError, match="^the token has a character that is not printable ASCII$"):
        backsight.connect("127.0.0.1:1", token="s3\ncret")


@pytest.fixture
def pems(tmp_path):
    """A certificate for 127.0.0.1 that is its own authority, and its key."""
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request.split(), *names, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def test_tls_needs_the_authority_and_whatever_certificate_the_node_asks_for(scripted, pems, monkeypatch):
    cert, key = pems
    own = [(cert.read_bytes(), key.read_bytes())]
    node = scripted(actions=[status("done")], tls_certificates=own)
    strict = scripted(actions=[status("done")], tls_certificates=own, verify_client=True, root_certificates=own[0][0])
    assert backsight.connect(node.address, ca=cert).jobs.list()
    for refused in [
        backsight.connect(node.address),
        backsight.connect(f"https://{node.address}"),
        backsight.connect(strict.address, ca=cert),
    ]:
        with pytest.raises(backsight.UnavailableError):
            refused.jobs.list()
    for name, path in {"CA": cert, "CERT": cert, "KEY": key}.items():
        monkeypatch.setenv(f"BACKSIGHT_TLS_{name}", str(path))
    assert backsight.connect(f"https://{strict.address}").jobs.list()


def test_wrong_tls_files_are_refused_before_any_call(pems):
    with pytest.raises(backsight.InvalidInputError, match="both `cert` and `key`"):
        backsight.connect("127.0.0.1:1", cert=pems[0])
    with pytest.raises(backsight.InvalidInputError, match="not a PEM file"):
        backsight.connect("127.0.0.1:1", ca=__file__)


def test_a_query_under_which_a_node_ended_is_sent_to_no_other(tmp_path, nodes):
    with serving(tmp_path, 1) as processes:
        [(address, process)] = processes.items()
        db = backsight.connect([address, nodes[0]])
        threading.Timer(2, process.kill).start()
        with pytest.raises(backsight.UnavailableError, match="may have ended that node"):
            db.sql("SELECT sum(a.value % 7 * b.value) FROM range(1000000) a, range(1000000) b")
        assert db.sql("SELECT 1 AS one").to_dicts() == [{"one": 1}]


def test_a_node_that_never_got_the_query_is_not_thought_to_have_ended_under_it(monkeypatch, nodes):
    monkeypatch.setattr(_cluster, "SUSPECT_AFTER", 0)
    db = backsight.connect([*free_addresses(1), nodes[0]])
    assert db.sql("SELECT 1 AS one").to_dicts() == [{"one": 1}]
