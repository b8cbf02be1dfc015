"""Runs contenders round by round, holds them to one answer, and takes their medians."""

import hashlib
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import polars as pl

from peers.bench import BenchError

BACKSIGHT = "Backsight"


@dataclass(frozen=True)
class Trial:
    """One contender's one round. Getting ready and reading the answer back from files are not in its time."""

    seconds: float
    answer: object
    peak_bytes: int = 0


@dataclass(frozen=True)
class Score:
    """The median time of some trials, and the most memory that any took."""

    seconds: float
    peak_bytes: int = 0

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> Self:
        return cls(statistics.median(trial.seconds for trial in trials), max(trial.peak_bytes for trial in trials))


Contender: TypeAlias = Callable[[int], Trial]
"""Takes the round's number, by which a query chooses a question that no earlier round has asked."""


def race(work: str, contenders: Mapping[str, Contender], rounds: int, warm_ups: int = 0) -> dict[str, Score]:
    """The contenders take turns within each round, so that a drift in the machine's speed falls on all alike."""
    results = []
    for number in range(warm_ups + rounds):
        trials = {name: contender(number) for name, contender in contenders.items()}
        agree(f"{work}, round {number}", {name: trial.answer for name, trial in trials.items()})
        results.append(trials)
    return {name: Score.of([trials[name] for trials in results[warm_ups:]]) for name in contenders}


def agree(work: str, answers: Mapping[str, object]) -> None:
    first, *others = answers.values()
    if any(other != first for other in others):
        lines = "".join(f"\n  {name}: {answer!r:.1000}" for name, answer in answers.items())
        raise BenchError(f"the answers differ in {work}:{lines}")


def timed(call: Callable[[], object]) -> Trial:
    started = time.perf_counter()
    answer = call()
    return Trial(time.perf_counter() - started, answer)


def fingerprint(frame: pl.DataFrame) -> str:
    """Stands for a large answer: its rows, in their order."""
    return f"{frame.height} rows, {hashlib.sha256(frame.hash_rows().to_numpy().tobytes()).hexdigest()[:16]}"
