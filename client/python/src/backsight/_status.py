"""A job's status, as a node reports it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Output:
    """A file that a job made."""

    path: str
    id: str
    """Its artifact, from which lineage leads to the job's inputs."""
    bytes: int
    rows: int | None


@dataclass(frozen=True, kw_only=True)
class Failure:
    """Why a job failed."""

    code: str
    """The name of a gRPC code, such as `InvalidArgument`."""
    message: str


@dataclass(frozen=True, kw_only=True)
class Status:
    """A job at one moment."""

    id: str
    kind: str
    state: Literal["running", "done", "failed", "cancelled"]
    stage: str
    tasks_done: int
    tasks_total: int
    nodes: Mapping[str, int]
    """How many tasks each address ran."""
    logseq: int | None
    """The commit of its outputs."""
    reused: bool
    """Whether the store had the result already."""
    notes: tuple[str, ...]
    """What was skipped or inferred in its files."""
    warnings: tuple[str, ...]
    tables: tuple[str, ...]
    """The SQL tables that its outputs became."""
    outputs: tuple[Output, ...] = field(repr=False)
    error: Failure | None
    poll: tuple[str, ...] = field(repr=False)
    """The Flight path that answers with the next status."""


def parse_status(text: bytes | str) -> Status:
    fields = json.loads(text)
    error = fields.get("error")
    return Status(
        id=fields["id"],
        kind=fields["kind"],
        state=fields["state"],
        stage=fields.get("stage", ""),
        tasks_done=fields.get("tasks_done", 0),
        tasks_total=fields.get("tasks_total", 0),
        nodes=fields.get("nodes", {}),
        logseq=fields.get("logseq"),
        reused=fields.get("reused", False),
        notes=tuple(fields.get("notes", ())),
        warnings=tuple(fields.get("warnings", ())),
        tables=tuple(fields.get("tables", ())),
        outputs=tuple(
            Output(path=output["path"], id=output["id"], bytes=output["bytes"], rows=output.get("rows"))
            for output in fields.get("outputs", ())
        ),
        error=Failure(code=error["code"], message=error["message"]) if error else None,
        poll=tuple(fields.get("poll", ())),
    )
