#!/usr/bin/env python3
"""Serves S3 at HOST:PORT for the tests.

It is moto, with one change. moto checks `If-None-Match` and then stores, so two racing puts can both succeed, and a store
rightly refuses such a server. Here puts take turns.
"""

import sys
from threading import Event, Lock
from typing import Any

from moto.s3.responses import S3Response
from moto.server import ThreadedMotoServer

_put = S3Response.put_object
_turn = Lock()


def _put_in_turn(response: S3Response) -> Any:
    with _turn:
        return _put(response)


def start(host: str, port: int) -> ThreadedMotoServer:
    S3Response.put_object = _put_in_turn  # type: ignore[method-assign, assignment]
    server = ThreadedMotoServer(host, port, verbose=False)
    server.start()
    return server


if __name__ == "__main__":
    host, port = sys.argv[1].split(":")
    start(host, int(port))
    Event().wait()
