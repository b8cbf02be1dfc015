"""Netting jobs."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

from backsight._connection import Connection, connect
from backsight._folder import check_free
from backsight._inputs import Inputs, Reading
from backsight._jobs import Job, Progress
from backsight._json import Document, given, text_of
from backsight._result import Result
from backsight._settings import StrPath
from backsight._snapshot import Snapshot


class Netting:
    """The outputs of a netting job, each fetched at its first use. Amounts are in minor units."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @cached_property
    def allocations(self) -> Result:
        """`id, group_id, amount`: how much of each row is in each group. An id is a row's position, from 0."""
        return self.job.fetch("allocations.parquet")

    @cached_property
    def groups(self) -> Result:
        """`group_id, origin, reason, size, net`. What is left of a row is a group whose origin is `residual`."""
        return self.job.fetch("groups.parquet")

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The rows and the value that are matched, written off and open."""
        return dict(json.loads(self.job.read("summary.json")))

    @cached_property
    def report_xlsx(self) -> bytes:
        """The workbook for the accountant."""
        return self.job.read("report.xlsx")

    @cached_property
    def report_html(self) -> str:
        """The page for the accountant."""
        return self.job.read("report.html").decode()

    def __repr__(self) -> str:
        return f"<Netting: job {self.job.id}>"


def net(
    ledger: Inputs,
    plan: Document,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    reports: bool = True,
    name: str | None = None,
    reading: Reading | None = None,
    snapshot: Snapshot | None = None,
    progress: Progress | None = None,
    connection: Connection | None = None,
) -> Netting:
    """Nets a ledger on the nodes.

    Args:
        ledger: One or more frames, paths or `"table:NAME"`s, whose rows are numbered as one.
        plan: From `plan`, or else JSON text or the path of a plan file.
        out: A folder to download every output to.
        overwrite: Lets `out` be a folder that is not empty.
        reports: Whether to make the workbook and the page.
        name: Makes the allocations and the groups SQL tables called `<name>_<output>`.
        reading: How to read the inputs that are files.
        snapshot: The snapshot at which to read the inputs that are tables.
        progress: Is called with each new status.
        connection: Default: one to `BACKSIGHT_SERVER`.
    """
    if out is not None:
        check_free(Path(out), overwrite)
    parameters = given(plan=text_of(plan), reports=None if reports else False)
    jobs = (connection or connect()).jobs
    job = jobs.submit("net", {"ledger": ledger}, parameters, name=name, reading=reading, snapshot=snapshot)
    job.wait(progress)
    if out is not None:
        job.download(out, overwrite=overwrite)
    return Netting(job)
