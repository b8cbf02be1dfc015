"""The settings of a run, and the folder that holds its data."""

import tempfile
from collections.abc import Callable, Generator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np


class BenchError(Exception):
    """Answers differ, or a contender failed. No figure of that race can be trusted."""


@dataclass(frozen=True)
class Bench:
    binary: Path
    folder: Path
    scale: float
    rounds: int
    seed: int

    def scaled(self, size: int, least: int = 100) -> int:
        return max(least, round(size * self.scale))

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def dataset(self, name: str, write: Callable[[Path], object]) -> Path:
        """The folder of this name, which `write` fills the first time that a benchmark asks for it."""
        folder = self.folder / name
        if not folder.exists():
            folder.mkdir()
            write(folder)
        return folder

    @contextmanager
    def scratch(self) -> Generator[Path, None, None]:
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            yield Path(folder)
