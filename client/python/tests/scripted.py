"""A Flight server that answers from a script."""

import hashlib
import json

import pyarrow as pa
from pyarrow import flight

LOST = flight.FlightUnavailableError("lost")


def status(state, files=None, **fields):
    """A job's status, with an output for each of `files`."""
    outputs = [
        {"path": path, "id": f"sha256:{hashlib.sha256(data).hexdigest()}", "bytes": len(data), "rows": None}
        for path, data in (files or {}).items()
    ]
    return {"id": "j", "kind": "oppset", "state": state, "poll": ["jobs", "j", "1"], "outputs": outputs} | fields


class Headers(flight.ServerMiddlewareFactory):
    def __init__(self):
        self.seen = []

    def start_call(self, info, headers):
        self.seen.append(headers)


class ScriptedNode(flight.FlightServerBase):
    """Each kind of call takes the next answer of its list, and the last for ever. An exception is raised."""

    def __init__(self, actions=(), polls=(), puts=(), gets=(), **tls):
        self.headers, self.calls = Headers(), []
        self.script = {"action": list(actions), "poll": list(polls), "put": list(puts), "get": list(gets)}
        location = f"{'grpc+tls' if tls else 'grpc'}://127.0.0.1:0"
        super().__init__(location, middleware={"headers": self.headers}, **tls)
        self.address = f"127.0.0.1:{self.port}"

    def requests(self, kind):
        return [request for called, request in self.calls if called == kind]

    def answer(self, kind, request):
        self.calls.append((kind, request))
        answers = self.script[kind]
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if isinstance(answer, Exception):
            raise answer
        return answer() if callable(answer) else answer

    def do_action(self, context, action):
        answer = self.answer("action", (action.type, action.body.to_pybytes()))
        return [answer if isinstance(answer, bytes) else json.dumps(answer).encode()]

    def get_flight_info(self, context, descriptor):
        metadata = json.dumps(self.answer("poll", descriptor.path))
        return flight.FlightInfo(pa.schema([]), descriptor, [], app_metadata=metadata)

    def do_put(self, context, descriptor, reader, writer):
        answer = self.answer("put", (json.loads(descriptor.command), reader.read_all()))
        writer.write(pa.py_buffer(json.dumps(answer).encode()))

    def do_get(self, context, ticket):
        """An answer is a list of pieces of a file, which an exception may cut short."""
        schema, pieces = pa.schema([("data", pa.binary())]), self.answer("get", ticket.ticket)

        def batches():
            for piece in pieces:
                if isinstance(piece, Exception):
                    raise piece
                yield pa.record_batch([[piece]], schema=schema)

        return flight.GeneratorStream(schema, batches())
