"""A connection to the nodes of one store."""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from backsight import _settings, _sql
from backsight._cluster import Cluster
from backsight._jobs import Jobs
from backsight._json import Document, dumps, given, text_of
from backsight._node import Node
from backsight._result import Result
from backsight._rows import Frame, messages, plain_schema, to_table
from backsight._settings import StrPath
from backsight._snapshot import Snapshot, snapshot_text


@dataclass(frozen=True, kw_only=True)
class Loaded:
    """What `Connection.load` committed."""

    logseq: int
    """The last commit, or the store's newest if there were no rows."""
    commits: int
    rows: int


@dataclass(frozen=True, kw_only=True)
class Imported:
    """What `Connection.import_table` committed."""

    logseq: int
    rows: int
    parts: int


class Connection:
    """Made by `connect`. Threads may share one."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.jobs = Jobs(cluster)

    def sql(self, text: str, parameters: Sequence[object] = (), *, snapshot: Snapshot | None = None) -> Result:
        """Runs one statement, with a value in `parameters` for each `?` or `$1`."""
        return _sql.execute(self._cluster, text, parameters, snapshot_text(snapshot))

    def plan(self, plan: Document, *, snapshot: Snapshot | None = None) -> Result:
        """Runs an execution plan, given as a mapping, as JSON text or as a path."""
        ticket, pinned = text_of(plan).encode(), snapshot_text(snapshot)
        return Result(*self._cluster.retry(lambda node: node.get(ticket, pinned), is_query=True))

    def load(
        self,
        rows: Frame,
        *,
        message: str | None = None,
        commit_by: str | None = None,
        columns: Mapping[str, str] | None = None,
        type: str | int | None = None,
        cascade: bool = False,
    ) -> Loaded:
        """Commits artifacts and edges.

        Args:
            rows: With the column `id`, or `from` and `to`. Any that is not a load column is an attribute.
            message: The commit's message, for the log.
            commit_by: A column. Consecutive rows with equal values in it form one commit.
            columns: Which of the frame's columns supply the load columns, as in `{"from": "package"}`.
            type: The type of the rows that name none.
            cascade: Deleting an artifact deletes its edges too.
        """
        type = None if type is None else str(type)
        fields = given(message=message, commit_by=commit_by, columns=columns, type=type, cascade=cascade)
        reply = self._commit("load", fields, rows)
        return Loaded(logseq=reply["logseq"], commits=reply["commits"], rows=reply["rows"])

    def import_table(
        self,
        table: str,
        rows: Frame,
        *,
        mode: Literal["create", "append", "replace"] = "create",
        message: str | None = None,
    ) -> Imported:
        """Writes rows to a SQL table, in one commit."""
        reply = self._commit("import", given(table=table, mode=mode, message=message), rows)
        return Imported(logseq=reply["logseq"], rows=reply["rows"], parts=reply["parts"])

    def close(self) -> None:
        for node in self._cluster.nodes:
            node.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Connection to {', '.join(node.address for node in self._cluster.nodes)}>"

    def _commit(self, verb: str, fields: dict[str, Any], rows: Frame) -> Any:
        table = to_table(rows, "rows")
        # The row count makes an interrupted call commit nothing. The key makes a repeated call commit only once.
        command = dumps({verb: fields | {"rows": table.num_rows, "key": secrets.token_hex(16)}}).encode()
        return json.loads(self._cluster.retry(lambda node: node.put(command, plain_schema(table), messages(table))))


def connect(
    address: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    ca: StrPath | None = None,
    cert: StrPath | None = None,
    key: StrPath | None = None,
) -> Connection:
    """Makes a connection. No node is contacted until the first call.

    Args:
        address: `HOST:PORT`, or `https://HOST:PORT` for TLS. Of several, in a list or with commas between, the next
            takes over when one is lost. Default: `BACKSIGHT_SERVER`.
        token: A bearer token. Default: `BACKSIGHT_TOKEN`.
        ca: A PEM file of the authorities to trust. It turns TLS on. Default: `BACKSIGHT_TLS_CA`.
        cert: A PEM file of the client's certificate. It turns TLS on. Default: `BACKSIGHT_TLS_CERT`.
        key: A PEM file of that certificate's key. Default: `BACKSIGHT_TLS_KEY`.
    """
    endpoints = _settings.endpoints(address, _settings.credentials(token, ca, cert, key))
    return Connection(Cluster([Node(endpoint) for endpoint in endpoints]))
