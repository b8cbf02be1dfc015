"""A whole index, and the layout of its files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import overload

import polars as pl

from backsight._errors import InvalidInputError, NotFoundError
from backsight._jobs import Job
from backsight._settings import StrPath
from backsight.oppset._abi import ARRAYS
from backsight.oppset._bundle import BatchLocalIndices
from backsight.oppset._files import Files, Folder, Outputs

_GLOBAL_INDEX = "global/global_oppset_index.parquet"


class Index(Sequence[BatchLocalIndices]):
    """A dataset's batches. Each is read when you ask for it and is not kept, so only one need be in memory."""

    def __init__(self, files: Files, job: Job | None) -> None:
        self._files = files
        self._job = job
        self._batches = files.batches()

    @property
    def job(self) -> Job:
        """The job that built it."""
        if self._job is None:
            raise NotFoundError("an index that was loaded from a folder has no job")
        return self._job

    @cached_property
    def global_index(self) -> pl.DataFrame:
        """One row for each oppset of the dataset."""
        return self._files.frame(_GLOBAL_INDEX)

    def __len__(self) -> int:
        return self._batches

    @overload
    def __getitem__(self, position: int) -> BatchLocalIndices: ...
    @overload
    def __getitem__(self, position: slice) -> list[BatchLocalIndices]: ...
    def __getitem__(self, position: int | slice) -> BatchLocalIndices | list[BatchLocalIndices]:
        if isinstance(position, slice):
            return [self[each] for each in range(len(self))[position]]
        if not -len(self) <= position < len(self):
            raise IndexError(f"the index has {len(self)} batches")
        return _bundle(self._files, f"batches/batch_{position % len(self) + 1:04}/")

    def __repr__(self) -> str:
        return f"<Index: {len(self)} batches>"


def load_index(source: StrPath | Job) -> Index:
    """Opens an index: a folder that holds `global` and `batches`, or the outputs of an oppset job."""
    if isinstance(source, Job):
        return Index(Outputs(source.wait()), source)
    folder = Path(source).absolute()
    if not (folder / "batches").is_dir() and not (folder / _GLOBAL_INDEX).is_file():
        raise NotFoundError(f"{folder} holds no oppset index")
    return Index(Folder(folder), None)


def load_index_bundle(batch: StrPath) -> BatchLocalIndices:
    """Loads a batch's folder, such as `batches/batch_0001`. It needs no node.

    Arrays that are stored and aligned, as Backsight writes them, are mapped and not copied. Changing one leaves
    the file as it is.
    """
    return _bundle(Folder(Path(batch)), "")


def _bundle(files: Files, prefix: str) -> BatchLocalIndices:
    npz, features = f"{prefix}index_arrays.npz", f"{prefix}order_features.parquet"
    arrays = files.arrays(npz)
    if missing := [name for name in ARRAYS if name not in arrays]:
        raise InvalidInputError(f"{npz} lacks {', '.join(missing)}")
    return BatchLocalIndices(
        batch_oppset_index=files.frame(f"{prefix}batch_oppset_index.parquet"),
        rows_with_index=files.frame(f"{prefix}rows_with_index.parquet"),
        order_features=files.frame(features) if files.has(features) else None,
        **{name: arrays[name] for name in ARRAYS},
    )
