"""`make-secrets`, and changing secrets while a cluster runs."""

import signal
from contextlib import ExitStack
from pathlib import Path

import pytest
from clients.conftest import free_addresses
from plain import DEPLOY, Node, Secrets, run, secured


def contents(secrets: Secrets) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in secrets.folder.iterdir()}


def test_the_secrets_are_private_and_unlike_any_others(tmp_path: Path) -> None:
    first, second = Secrets.make(tmp_path / "first"), Secrets.make(tmp_path / "second")
    assert [(first.folder / name).stat().st_mode & 0o077 for name in [".", "ca.key", "s3.env"]] == [0, 0, 0]
    assert not contents(first).items() & contents(second).items()
    assert (
        len({secrets.token(role) for secrets in [first, second] for role in ["read", "write", "admin", "cluster"]}) == 8
    )


def test_the_certificate_is_for_the_hosts_named_and_for_calling_peers(tmp_path: Path) -> None:
    secrets = Secrets.make(tmp_path / "secrets", "a.example", "*.b.example", "192.0.2.1", "2001:db8::1")
    assert all(secrets.certifies(host) for host in ["localhost", "a.example", "one.b.example"])
    assert secrets.certifies("a.example", "sslclient")
    assert not secrets.certifies("c.example")


def test_a_second_run_makes_only_what_is_missing(tmp_path: Path) -> None:
    secrets = Secrets.make(tmp_path / "secrets")
    before = contents(secrets)
    assert contents(Secrets.make(secrets.folder)) == before
    (secrets.folder / "node.pem").unlink()
    after = contents(Secrets.make(secrets.folder, "new.example"))
    assert {name for name in after if after[name] != before[name]} == {"node.pem", "node.key"}
    assert secrets.certifies("new.example")


@pytest.mark.parametrize("host", ["node1:7878", "a,DNS:b", ""])
def test_a_malformed_host_is_refused_before_anything_is_made(tmp_path: Path, host: str) -> None:
    done = run(DEPLOY / "make-secrets", tmp_path / "secrets", host)
    assert done.returncode == 2 and "is no host name" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_a_folder_that_others_can_enter_is_refused(tmp_path: Path) -> None:
    tmp_path.chmod(0o755)
    done = run(DEPLOY / "make-secrets", tmp_path)
    assert done.returncode == 2 and "others can enter" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_three_rolls_change_the_cluster_token_and_never_split_the_cluster(tmp_path: Path) -> None:
    secrets, addresses = Secrets.make(tmp_path / "secrets"), free_addresses(2)
    tokens, nodes = tmp_path / "tokens", dict[str, Node]()
    with ExitStack() as stack:
        for step in [["old"], ["old", "new"], ["new", "old"], ["new"]]:
            tokens.write_text(f"read {secrets.token('read')}\n" + "".join(f"cluster {token}\n" for token in step))
            for number, address in enumerate(addresses):
                if address in nodes:
                    assert nodes[address].stop(signal.SIGTERM) == 0
                    nodes[addresses[1 - number]].sees(1)
                flags = ["--data", str(tmp_path / "store"), "--listen", address, "--peers", ",".join(addresses)]
                nodes[address] = stack.enter_context(secured(secrets, tmp_path / str(number), *flags, tokens=tokens))
                for node in nodes.values():
                    node.sees(len(nodes))
