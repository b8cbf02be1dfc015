"""Stands in for Compose's collector. It takes OTLP over HTTP, and prints each request's path and sender."""

import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        sys.stdout.write(f"{self.path} {self.client_address[0]}\n")
        self.send_response_only(200)
        self.send_header("content-length", "0")
        self.end_headers()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    ThreadingHTTPServer(("0.0.0.0", 4318), Handler).serve_forever()
