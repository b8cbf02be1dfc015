"""The files of an index, in a folder or still on the nodes."""

import zlib
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, Protocol
from zipfile import BadZipFile

import numpy as np
import polars as pl
from numpy.typing import NDArray

from backsight._errors import InvalidInputError, NotFoundError
from backsight._jobs import Job
from backsight.oppset import _npz


class Files(Protocol):
    def batches(self) -> int: ...

    def has(self, path: str) -> bool: ...

    def frame(self, path: str) -> pl.DataFrame: ...

    def arrays(self, path: str) -> dict[str, NDArray[Any]]: ...


@dataclass(frozen=True)
class Folder:
    root: Path

    def batches(self) -> int:
        return sum(entry.is_dir() for entry in self.root.glob("batches/batch_*"))

    def has(self, path: str) -> bool:
        return (self.root / path).is_file()

    def frame(self, path: str) -> pl.DataFrame:
        return read_parquet(self.root / path)

    def arrays(self, path: str) -> dict[str, NDArray[Any]]:
        file = _existing(self.root / path)
        try:
            return _npz.load(file)
        except (BadZipFile, EOFError, ValueError, zlib.error) as error:
            raise InvalidInputError(f"{file} cannot be read as npz: {error}") from None


class Outputs:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._paths = {output.path for output in job.status.outputs}

    def batches(self) -> int:
        return sum(path.endswith("/index_arrays.npz") for path in self._paths)

    def has(self, path: str) -> bool:
        return path in self._paths

    def frame(self, path: str) -> pl.DataFrame:
        return pl.read_parquet(self._job.read(path))

    def arrays(self, path: str) -> dict[str, NDArray[Any]]:
        with np.load(BytesIO(self._job.read(path))) as archive:
            return dict(archive)


def read_parquet(file: Path) -> pl.DataFrame:
    try:
        return pl.read_parquet(_existing(file), glob=False)
    except pl.exceptions.PolarsError as error:
        raise InvalidInputError(f"{file} cannot be read as Parquet: {error}") from None


def _existing(file: Path) -> Path:
    if not file.is_file():
        raise NotFoundError(f"there is no file {file}")
    return file
