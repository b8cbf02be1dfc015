"""The Flight calls of one node. Each raises the driver's errors, and can be interrupted by Ctrl-C."""

import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from itertools import takewhile
from typing import Any, TypeVar, cast

import pyarrow as pa
from pyarrow import flight

from backsight._errors import InvalidInputError, ServerError, UnavailableError, from_flight
from backsight._interrupt import interruptible
from backsight._settings import Endpoint

T = TypeVar("T")

_SNAPSHOT_HEADER = "backsight-snapshot"

_CHANNEL_OPTIONS: list[tuple[str, int | str]] = [
    # Notice a node that has hung, or a machine that vanished without closing its connections.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 15_000),
    # In spite of its name, this is how long a node may take to answer a new connection.
    ("grpc.min_reconnect_backoff_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
    # gRPC fails every call while it waits to reconnect, so its backoff must be no longer than the driver's pauses.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    # Ignore any HTTP proxy, as the command line does.
    ("grpc.enable_http_proxy", 0),
]


class _Reply(flight.ClientMiddleware):
    """Keeps the snapshot that a reply's headers name."""

    snapshot: int | None = None

    def received_headers(self, headers: dict[str, Any]) -> None:
        for value in headers.get(_SNAPSHOT_HEADER, ()):
            self.snapshot = int(value)


class _Replies(flight.ClientMiddlewareFactory):
    """Lets a thread find the reply to the call that it made last."""

    def __init__(self) -> None:
        self.local = threading.local()

    def start_call(self, info: flight.CallInfo) -> _Reply:
        self.local.reply = reply = _Reply()
        return reply


class Node:
    def __init__(self, endpoint: Endpoint) -> None:
        credentials = endpoint.credentials
        self.address = endpoint.address
        self._closed = False
        self._headers = {"authorization": f"Bearer {credentials.token}"} if credentials.token else {}
        self._replies = _Replies()
        pems: dict[str, Any] = {
            "tls_root_certs": credentials.ca,
            "cert_chain": credentials.cert,
            "private_key": credentials.key,
        }
        location = f"{'grpc+tls' if endpoint.tls else 'grpc'}://{endpoint.address}"
        self._client = flight.FlightClient(
            location, middleware=[self._replies], generic_options=_CHANNEL_OPTIONS, **pems
        )

    def close(self) -> None:
        self._closed = True
        self._client.close()

    def has_ended(self, failure: UnavailableError) -> bool:
        """Whether the node took the call that failed, and now refuses connections."""
        # Only gRPC's words tell that a call was never sent. A test fails if they change.
        if "failed to connect" in str(failure):
            return False
        try:
            self._client.list_actions(flight.FlightCallOptions(timeout=1))
        except (pa.ArrowException, flight.FlightError) as raised:
            return isinstance(raised, flight.FlightUnavailableError)
        return False

    def act(self, action: str, body: bytes, snapshot: str | None = None) -> list[bytes]:
        """DoAction: the bodies of the results."""
        request, options = flight.Action(action, body), self._options(snapshot)
        return self._run(lambda: [result.body.to_pybytes() for result in self._client.do_action(request, options)])

    def info(self, descriptor: flight.FlightDescriptor, snapshot: str | None = None) -> flight.FlightInfo:
        """GetFlightInfo."""
        return self._run(lambda: self._client.get_flight_info(descriptor, self._options(snapshot)))

    def get(self, ticket: bytes, snapshot: str | None = None) -> tuple[pa.Table, int | None]:
        """DoGet: all the rows, and the snapshot that they are from if the node says."""
        with self._reading(ticket, snapshot) as (reader, reply):
            # Avoid `read_all`, which raises a second KeyboardInterrupt when its stream is cancelled.
            batches = self._run(lambda: [chunk.data for chunk in reader if chunk.data is not None])
            return pa.Table.from_batches(batches, reader.schema), reply.snapshot

    def stream(self, ticket: bytes) -> Generator[pa.RecordBatch, None, None]:
        """DoGet: the rows as they arrive."""
        with self._reading(ticket, None) as (reader, _):
            while (chunk := self._run(lambda: next(reader, None))) is not None:
                if chunk.data is not None:
                    yield chunk.data

    def put(self, command: bytes, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> bytes:
        """DoPut: the metadata of the one result.

        pyarrow cannot cancel this call, so an interrupted one ends early instead. A command that commits must
        therefore say how many rows will follow.
        """
        abandoned = threading.Event()

        def send() -> pa.Buffer | None:
            descriptor = flight.FlightDescriptor.for_command(command)
            writer, results = self._client.do_put(descriptor, schema, self._options(None))
            with writer:
                for batch in takewhile(lambda _: not abandoned.is_set(), batches):
                    writer.write_batch(batch)
                writer.done_writing()
                return cast(flight.FlightMetadataReader, results).read()

        try:
            metadata = self._run(send)
        finally:
            abandoned.set()
        if metadata is None:
            raise ServerError(f"{self.address} took the rows and gave no result")
        return metadata.to_pybytes()

    @contextmanager
    def _reading(
        self, ticket: bytes, snapshot: str | None
    ) -> Generator[tuple[flight.FlightStreamReader, _Reply], None, None]:
        def begin() -> tuple[flight.FlightStreamReader, _Reply]:
            return self._client.do_get(flight.Ticket(ticket), self._options(snapshot)), self._replies.local.reply

        reader, reply = self._run(begin)
        try:
            yield reader, reply
        finally:
            # If the stream has not ended, this stops its query on every node.
            reader.cancel()

    def _options(self, snapshot: str | None) -> flight.FlightCallOptions:
        headers = self._headers if snapshot is None else self._headers | {_SNAPSHOT_HEADER: snapshot}
        pairs: list[Any] = [(name.encode(), value.encode()) for name, value in headers.items()]
        return flight.FlightCallOptions(headers=pairs)

    def _run(self, call: Callable[[], T]) -> T:
        if self._closed:
            raise InvalidInputError("the connection is closed")
        try:
            return interruptible(call)
        except (pa.ArrowException, flight.FlightError) as raised:
            error = from_flight(raised)
        if isinstance(error, UnavailableError):
            error = UnavailableError(f"{self.address} is unavailable: {error}")
        raise error
