"""Stand-ins, on loopback, for what a deployment has around its nodes."""

from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from s3_server import start

pytest.register_assert_rewrite("plain")


class S3:
    def __init__(self) -> None:
        self.server = start("127.0.0.1", 0)
        self.address = f"127.0.0.1:{self.server.get_host_and_port()[1]}"

    def ask(self, method: str, path: str) -> None:
        with closing(HTTPConnection(self.address, timeout=60)) as connection:
            connection.request(method, path)
            assert connection.getresponse().status == 200

    def make_bucket(self, name: str) -> None:
        self.ask("PUT", f"/{name}")

    def lose_everything(self) -> None:
        self.ask("POST", "/moto-api/reset")


@pytest.fixture
def s3() -> Iterator[S3]:
    s3 = S3()
    s3.lose_everything()
    yield s3
    s3.server.stop()


class Collector(ThreadingHTTPServer):
    """Keeps the bodies of OTLP over HTTP, by path."""

    def __init__(self) -> None:
        self.received: dict[str, list[bytes]] = {}
        received = self.received

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                received.setdefault(self.path, []).append(self.rfile.read(int(self.headers["content-length"])))
                self.send_response(200)
                self.send_header("content-length", "0")
                self.end_headers()

        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server_port}"


@pytest.fixture
def collector() -> Iterator[Collector]:
    with Collector() as collector:
        Thread(target=collector.serve_forever, daemon=True).start()
        yield collector
        collector.shutdown()
