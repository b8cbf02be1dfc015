"""A real node with tokens and TLS, for the clients here and for the Python driver."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MAKE_SECRETS = Path(__file__).parents[2] / "deploy/make-secrets"


@dataclass(frozen=True)
class Secured:
    address: str
    tokens: dict[str, str]
    # Each has a ca.pem, and a node.pem and node.key that it signed.
    server: Path
    clients: Path


@contextmanager
def securing(
    serving: Callable[..., AbstractContextManager[dict[str, Any]]], folder: Path, *flags: str
) -> Iterator[Secured]:
    """The node has `folder` for its working folder, so `flags` can name `clients/ca.pem`."""
    for name in ["server", "clients"]:
        subprocess.run([MAKE_SECRETS, folder / name], check=True, timeout=120)
    tokens = dict(line.split() for line in (folder / "server/tokens").read_text().splitlines())
    files = ["--token-file", "server/tokens", "--tls-cert", "server/node.pem", "--tls-key", "server/node.key"]
    with serving(folder, 1, *files, "--tls-ca", "server/ca.pem", *flags) as processes:
        yield Secured(next(iter(processes)), tokens, folder / "server", folder / "clients")
