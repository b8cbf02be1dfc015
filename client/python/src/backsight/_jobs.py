"""Submitting a job, following it, and fetching what it made."""

from __future__ import annotations

import hashlib
import inspect
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

from pyarrow import flight

from backsight import _folder, _inputs
from backsight._cluster import Cluster
from backsight._errors import (
    CancelledError,
    JobWarning,
    NotFoundError,
    ServerError,
    TimedOutError,
    UnavailableError,
    from_code,
)
from backsight._inputs import Inputs, Reading
from backsight._json import dumps, given
from backsight._node import Node
from backsight._result import Result
from backsight._settings import StrPath
from backsight._snapshot import Snapshot, snapshot_text
from backsight._status import Output, Status, parse_status

Progress: TypeAlias = Callable[[Status], object]
"""Is called with each new status of a job, the last one included."""

# How many times one wait resubmits its job. Without a limit, a job that crashes its node would crash each in turn.
_RESUBMISSIONS = 4

# The optional outputs of each kind of job. A download removes old ones, which would be mistaken for the new job's.
_OPTIONAL_OUTPUTS = {"oppset": ("batches",), "net": ("report.xlsx", "report.html")}


class Jobs:
    """The jobs of a store. This is `Connection.jobs`."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    def submit(
        self,
        kind: str,
        inputs: Mapping[str, Inputs],
        parameters: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
        reading: Reading | None = None,
        snapshot: Snapshot | None = None,
    ) -> Job:
        """Uploads the inputs and starts a job, unless the same job is running or done.

        Args:
            kind: `oppset` or `net`.
            inputs: For each of the kind's roles, one or more frames, paths or `"table:NAME"`s.
            parameters: The job's parameters, which depend on `kind`.
            name: Makes the outputs SQL tables called `<name>_<output>`.
            reading: How to read the inputs that are files.
            snapshot: The snapshot at which to read the inputs that are tables.
        """
        request = given(
            kind=kind,
            parameters=parameters or {},
            name=name,
            reading=_inputs.flags(reading) if reading else None,
            snapshot=snapshot_text(snapshot),
            inputs=_inputs.send(self._cluster, inputs),
        )
        return Job(self._cluster, _act(self._cluster, "SubmitJob", request)[0], request)

    def list(self) -> list[Status]:
        """The running and the finished jobs, without their outputs."""
        return _act(self._cluster, "ListJobs", {})

    def show(self, id: str) -> Job:
        """The job with this id, whoever submitted it."""
        return Job(self._cluster, _look_up(self._cluster, id), None)

    def cancel(self, id: str) -> Status:
        """Stops a job. One that is done stays done."""
        return _act(self._cluster, "CancelJob", {"id": id})[0]


class Job:
    """A job on the nodes. It runs on whether or not anyone waits for it."""

    def __init__(self, cluster: Cluster, status: Status, request: Mapping[str, Any] | None) -> None:
        self._cluster = cluster
        self._request = request
        self._warned = False
        self.status = status
        """The last that was heard of it."""

    @property
    def id(self) -> str:
        return self.status.id

    def wait(self, progress: Progress | None = None, *, timeout: float | None = None) -> Self:
        """Follows the job until it is done, and raises its error if it fails. Its warnings become `JobWarning`s.

        If its node is lost, the job is submitted again to the next. `timeout` is in seconds. It may be overrun by
        a few seconds, since each poll waits that long for a change.
        """
        self._follow(progress or (lambda _: None), None if timeout is None else time.monotonic() + timeout)
        if self.status.state == "cancelled":
            raise CancelledError(f"job {self.id} was cancelled")
        if error := self.status.error:
            raise from_code(error.code, error.message)
        if not self._warned:
            self._warned = True
            for warning in self.status.warnings:
                warnings.warn(warning, JobWarning, stacklevel=_callers_level())
        return self

    def cancel(self) -> Status:
        """Stops the job. If it is done, it stays done."""
        self.status = Jobs(self._cluster).cancel(self.id)
        return self.status

    def fetch(self, path: str) -> Result:
        """Waits for the job, and returns the rows of a Parquet output."""
        output = self._output(path)
        table, _ = self._cluster.retry(lambda node: node.get(f"rows/{self.id}/{output.path}".encode()))
        return Result(table, self.status.logseq)

    def read(self, path: str) -> bytes:
        """Waits for the job, and returns the bytes of an output."""
        output, file = self._output(path), BytesIO()
        self._copy(output, file)
        return file.getvalue()

    def download(self, folder: StrPath, *, overwrite: bool = False) -> Path:
        """Waits for the job, and writes all of its outputs to a folder, or none.

        A folder that is not empty is refused without `overwrite`. With it, the outputs of an earlier job of this
        kind are replaced, and other files are left.
        """
        folder = Path(folder)
        _folder.check_free(folder, overwrite)
        outputs = self.wait().status.outputs
        with _folder.filling(folder, overwrite, _OPTIONAL_OUTPUTS.get(self.status.kind, ())) as staged:
            for output in outputs:
                target = (staged / output.path).resolve()
                if not target.is_relative_to(staged.resolve()):
                    raise ServerError(f"the output {output.path!r} would lie outside {folder}")
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as file:
                    self._copy(output, file)
        return folder

    def __repr__(self) -> str:
        return f"<Job {self.id}: {self.status.kind}, {self.status.state}>"

    def _follow(self, progress: Progress, deadline: float | None) -> None:
        resubmissions = 0
        progress(self.status)
        while self.status.state == "running":
            if deadline is not None and time.monotonic() >= deadline:
                raise TimedOutError(f"job {self.id} is still running")
            before, node = self.status, self._cluster.current
            try:
                self.status = _status_at(node, *before.poll)
            except (UnavailableError, NotFoundError):
                if resubmissions == _RESUBMISSIONS:
                    raise
                resubmissions += 1
                self._cluster.leave(node)
                self.status = self._resume()
            if self.status != before:
                progress(self.status)

    def _resume(self) -> Status:
        if self._request is None:
            return _look_up(self._cluster, self.id)
        return _act(self._cluster, "SubmitJob", self._request)[0]

    def _output(self, path: str) -> Output:
        outputs = self.wait().status.outputs
        for output in outputs:
            if output.path == path:
                return output
        some = ", ".join(output.path for output in outputs[:5]) + (", …" if len(outputs) > 5 else "")
        raise NotFoundError(f"the job has no output {path!r}; it has {some}")

    def _copy(self, output: Output, file: BinaryIO) -> None:
        def copy(node: Node) -> str:
            file.seek(0)
            file.truncate()
            digest = hashlib.sha256()
            with closing(node.stream(f"files/{self.id}/{output.path}".encode())) as batches:
                for data in (piece.as_buffer() for batch in batches for piece in batch["data"]):
                    digest.update(data)
                    file.write(data)
            return f"sha256:{digest.hexdigest()}"

        digest = self._cluster.retry(copy)
        if file.tell() != output.bytes or (output.id.startswith("sha256:") and digest != output.id):
            raise ServerError(f"{output.path} arrived damaged: its bytes are not those of {output.id}")


def _act(cluster: Cluster, action: str, request: Mapping[str, Any]) -> list[Status]:
    body = dumps(request).encode()
    return [parse_status(result) for result in cluster.retry(lambda node: node.act(action, body))]


def _look_up(cluster: Cluster, id: str) -> Status:
    return cluster.retry(lambda node: _status_at(node, "jobs", id))


def _status_at(node: Node, *path: str) -> Status:
    return parse_status(node.info(flight.FlightDescriptor.for_path(*path)).app_metadata)


def _callers_level() -> int:
    """The `stacklevel` at which a warning names the line that called the driver."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "backsight":
        frame, level = frame.f_back, level + 1
    return level
