"""Runs a statement over Flight SQL: prepares it, binds its parameters, starts it and reads its rows.

Nodes keep no state for a statement. The handle and the ticket contain everything, so each step may go to any node.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import flight

from backsight import _protobuf
from backsight._cluster import Cluster
from backsight._errors import InvalidInputError, UnavailableError
from backsight._result import Result


def execute(cluster: Cluster, text: str, parameters: Sequence[object], snapshot: str | None) -> Result:
    if isinstance(parameters, str | bytes | Mapping):
        raise TypeError(f"parameters are a list or a tuple, not {type(parameters).__name__}")
    handle, is_write = _prepare(cluster, text, snapshot)
    if len(parameters) > 0:
        handle = _bind(cluster, handle, parameters)
    descriptor = flight.FlightDescriptor.for_command(_query(handle))
    if is_write:
        # This call commits, so it is the one step that must not be repeated.
        try:
            info = cluster.current.info(descriptor, snapshot)
        except UnavailableError as error:
            raise UnavailableError(f"{error}; see in `commits` whether the statement took effect") from None
    else:
        info = cluster.retry(lambda node: node.info(descriptor, snapshot), is_query=True)
    table, read = cluster.retry(lambda node: node.get(info.endpoints[0].ticket.ticket), is_query=True)
    if not is_write:
        return Result(table, read)
    # A write that had nothing to do, as with `IF EXISTS`, has no commit of its own.
    return Result(table, table["logseq"][0].as_py() or execute(cluster, "SELECT 1", (), None).snapshot)


def _prepare(cluster: Cluster, text: str, snapshot: str | None) -> tuple[bytes, bool]:
    """Returns the statement's handle, and whether the statement writes. The node gives a write no result columns."""
    request = _command("ActionCreatePreparedStatementRequest", text.encode())
    [reply] = cluster.retry(lambda node: node.act("CreatePreparedStatement", request, snapshot))
    prepared = _protobuf.decode(_protobuf.decode(reply)[2])
    handle, columns = prepared[1], pa.ipc.read_schema(pa.py_buffer(prepared[2]))
    return handle, len(columns) == 0


def _bind(cluster: Cluster, handle: bytes, parameters: Sequence[object]) -> bytes:
    """A new handle, which holds the values too."""
    row = pa.record_batch({f"${number}": _value(number, value) for number, value in enumerate(parameters, 1)})
    return _protobuf.decode(cluster.retry(lambda node: node.put(_query(handle), row.schema, [row])))[1]


def _value(number: int, value: Any) -> Any:
    try:
        return pa.array([value])
    except (pa.ArrowException, OverflowError) as error:
        raise InvalidInputError(f"parameter {number} has no Arrow type: {error}") from None


def _query(handle: bytes) -> bytes:
    return _command("CommandPreparedStatementQuery", handle)


def _command(name: str, first_field: bytes) -> bytes:
    """A Flight SQL message, inside a `google.protobuf.Any`."""
    type_url = f"type.googleapis.com/arrow.flight.protocol.sql.{name}"
    return _protobuf.encode({1: type_url.encode(), 2: _protobuf.encode({1: first_field})})
