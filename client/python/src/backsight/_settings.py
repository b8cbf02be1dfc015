"""The nodes' addresses and the credentials, from arguments or else from the environment."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from backsight._errors import InvalidInputError

StrPath: TypeAlias = str | os.PathLike[str]

_ADDRESS = re.compile(r"(?:(?P<scheme>https?)://)?(?P<host>[\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})/?", re.ASCII)


@dataclass(frozen=True, repr=False)
class Credentials:
    """A token, and the contents of PEM files."""

    token: str | None
    ca: bytes | None
    cert: bytes | None
    key: bytes | None


@dataclass(frozen=True)
class Endpoint:
    address: str
    tls: bool
    credentials: Credentials = field(repr=False)


def credentials(token: str | None, ca: StrPath | None, cert: StrPath | None, key: StrPath | None) -> Credentials:
    token = (os.environ.get("BACKSIGHT_TOKEN", "") if token is None else token).strip()
    if not (token.isascii() and token.isprintable()):
        raise InvalidInputError("the token has a character that is not printable ASCII")
    found = Credentials(token or None, _pem(ca, "CA"), _pem(cert, "CERT"), _pem(key, "KEY"))
    if (found.cert is None) != (found.key is None):
        raise InvalidInputError("a client certificate and its key go together: give both `cert` and `key`")
    return found


def endpoints(address: str | Sequence[str] | None, credentials: Credentials) -> list[Endpoint]:
    if address is None:
        address = os.environ.get("BACKSIGHT_SERVER", "")
    texts = [text.strip() for text in (address.split(",") if isinstance(address, str) else address)]
    if not any(texts):
        raise InvalidInputError("no node is named: pass HOST:PORT to backsight.connect, or set BACKSIGHT_SERVER")
    return [_endpoint(text, credentials) for text in texts if text]


def _endpoint(text: str, credentials: Credentials) -> Endpoint:
    parts = _ADDRESS.fullmatch(text)
    if parts is None or not 0 < int(parts["port"]) < 2**16:
        raise InvalidInputError(f"{text!r} is not an address: give HOST:PORT or https://HOST:PORT")
    tls = parts["scheme"] == "https" or credentials.ca is not None or credentials.cert is not None
    return Endpoint(f"{parts['host']}:{parts['port']}", tls, credentials)


def _pem(path: StrPath | None, variable: str) -> bytes | None:
    path = path or os.environ.get(f"BACKSIGHT_TLS_{variable}")
    if not path:
        return None
    pem = Path(path).read_bytes()
    if b"-----BEGIN " not in pem:
        raise InvalidInputError(f"{os.fspath(path)} is not a PEM file")
    return pem
