"""Names a job's inputs and uploads them."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from backsight._cluster import Cluster
from backsight._errors import NotFoundError
from backsight._json import dumps, given
from backsight._rows import Frame, messages, plain_schema, to_table
from backsight._settings import StrPath

Input: TypeAlias = Frame | StrPath
"""A frame, the path of a file, or `"table:NAME"`."""

Inputs: TypeAlias = Input | Sequence[Input]

_TABLE = "table:"
_FILE_SCHEMA = pa.schema([("data", pa.binary())])
_FILE_MESSAGE_BYTES = 2 << 20


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a job's files, where detection fails. Each field is the command line's flag of that name."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    date_format: str | None = None
    decimal: str | None = None
    types: Mapping[str, str] | None = None
    sheet: str | None = None
    max_line: int | None = None


def flags(reading: Reading) -> dict[str, Any]:
    """The `reading` of a request."""
    return given(**vars(reading) | {"types": list(reading.types.items()) if reading.types else None})


def send(cluster: Cluster, inputs: Mapping[str, Inputs]) -> dict[str, list[dict[str, str]]]:
    """Uploads the files and frames, and returns the `inputs` of a request."""
    roles = {role: listed(each) for role, each in inputs.items()}
    names = file_names(path for each in roles.values() for path in map(_path, each) if path)
    for path in names:
        # An upload may restart on another node, and a pipe cannot be read twice.
        if not path.is_file():
            raise NotFoundError(f"there is no file {path}")
    files = {path: _upload_file(cluster, path, name) for path, name in names.items()}

    def reference(source: Input, name: str) -> dict[str, str]:
        if path := _path(source):
            return {"upload": files[path]}
        if isinstance(source, str | os.PathLike):
            return {"table": os.fspath(source).removeprefix(_TABLE)}
        return {"upload": _upload_frame(cluster, source, name)}

    return {
        role: [reference(source, role if len(each) == 1 else f"{role}[{at}]") for at, source in enumerate(each)]
        for role, each in roles.items()
    }


def listed(inputs: Inputs) -> list[Input]:
    return list(inputs) if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]


def file_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Each file's name, with just enough of its parent folders to distinguish it from the others."""
    distinct = dict.fromkeys(paths)

    def endings(path: Path) -> list[str]:
        return [Path(*path.parts[-count:]).as_posix() for count in range(1, len(path.parts) + 1)]

    uses = Counter(ending for path in distinct for ending in endings(path))
    return {path: next(ending for ending in endings(path) if uses[ending] == 1) for path in distinct}


def _path(source: Input) -> Path | None:
    if isinstance(source, str) and source.startswith(_TABLE):
        return None
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else None


def _upload_file(cluster: Cluster, path: Path, name: str) -> str:
    def pieces() -> Iterator[pa.RecordBatch]:
        with path.open("rb") as file:
            while data := file.read(_FILE_MESSAGE_BYTES):
                yield pa.record_batch([pa.array([data], pa.binary())], schema=_FILE_SCHEMA)

    return _upload(cluster, {"name": name, "file": True}, _FILE_SCHEMA, pieces)


def _upload_frame(cluster: Cluster, frame: Frame, name: str) -> str:
    table = to_table(frame, name)
    return _upload(cluster, {"name": name, "file": False}, plain_schema(table), lambda: messages(table))


def _upload(
    cluster: Cluster, fields: dict[str, Any], schema: pa.Schema, batches: Callable[[], Iterator[pa.RecordBatch]]
) -> str:
    command = dumps({"upload": fields}).encode()
    return str(json.loads(cluster.retry(lambda node: node.put(command, schema, batches())))["upload"])
