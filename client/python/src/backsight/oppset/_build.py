"""Oppset jobs."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from backsight._connection import Connection, connect
from backsight._folder import check_free
from backsight._inputs import Input, Inputs, Reading
from backsight._jobs import Progress
from backsight._json import given
from backsight._settings import StrPath
from backsight._snapshot import Snapshot
from backsight.oppset._bundle import BatchLocalIndices
from backsight.oppset._files import Folder, Outputs
from backsight.oppset._index import Index, load_index


def index(
    oppsets: Inputs,
    orders: Inputs,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    batches: int | None = None,
    global_index: Input | None = None,
    compress: bool = False,
    order_by: str | None = None,
    carry: str | Sequence[str] = (),
    name: str | None = None,
    reading: Reading | None = None,
    snapshot: Snapshot | None = None,
    progress: Progress | None = None,
    connection: Connection | None = None,
) -> Index:
    """Indexes a whole dataset in one job, whose batches are spread over the nodes.

    Args:
        oppsets: Rows with `date`, `sym`, `order_id` and, if you like, `ping_id`. Each input is one batch.
        orders: Rows with `date`, `order_id`, `parent_id` and `level`. All the inputs serve every batch.
        out: A folder to download the index to, and to map its arrays from. Without it, each batch is fetched when
            you ask for it.
        overwrite: Lets `out` be a folder that is not empty.
        batches: Cuts the rows into this many batches of whole oppsets, whatever the inputs.
        global_index: Gives the oppsets their global ids. Without it, they are numbered by date and sym.
        compress: Deflates the arrays, which then cannot be mapped.
        order_by: A column of `orders` by which to sort an oppset's orders, in place of `level`.
        carry: Columns to keep: those of `oppsets` in `rows_with_index`, and those of `orders` in `order_features`.
        name: Makes the frames SQL tables called `<name>_<output>`.
        reading: How to read the inputs that are files.
        snapshot: The snapshot at which to read the inputs that are tables.
        progress: Is called with each new status.
        connection: Default: one to `BACKSIGHT_SERVER`.
    """
    if out is not None:
        check_free(Path(out), overwrite)
    inputs = given(oppsets=oppsets, orders=orders, global_index=global_index)
    carried = [carry] if isinstance(carry, str) else list(carry)
    parameters = given(batches=batches, compress=compress or None, order_by=order_by, carry=carried or None)
    jobs = (connection or connect()).jobs
    job = jobs.submit("oppset", inputs, parameters, name=name, reading=reading, snapshot=snapshot).wait(progress)
    return Index(Outputs(job) if out is None else Folder(job.download(out, overwrite=overwrite).absolute()), job)


def build_global_oppset_index(
    oppsets: Inputs,
    *,
    reading: Reading | None = None,
    snapshot: Snapshot | None = None,
    connection: Connection | None = None,
) -> pl.DataFrame:
    """Numbers every `(date, sym)` of a dataset. The arguments are as for `index`."""
    jobs = (connection or connect()).jobs
    job = jobs.submit("oppset", {"oppsets": oppsets}, {"global_only": True}, reading=reading, snapshot=snapshot)
    return load_index(job).global_index


def build_batch_local_indices(
    oppsets: Input,
    orders: Inputs,
    global_index: Input,
    *,
    order_by: str | None = None,
    carry: str | Sequence[str] = (),
    reading: Reading | None = None,
    snapshot: Snapshot | None = None,
    connection: Connection | None = None,
) -> BatchLocalIndices:
    """Indexes one batch, all of whose oppsets must be in `global_index`. The arguments are as for `index`."""
    [bundle] = index(
        [oppsets],
        orders,
        global_index=global_index,
        order_by=order_by,
        carry=carry,
        reading=reading,
        snapshot=snapshot,
        connection=connection,
    )
    return bundle
