"""Traversals on a quiet store, and then while small commits arrive."""

import threading
import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import polars as pl

from peers import plans
from peers.cluster import Cluster
from peers.graph.history import COMMITS, EDGE_TYPES, History
from peers.race import Trial

COMMITS_A_SECOND = 10
EDGES_A_COMMIT = 5
LAP_SECONDS = 0.5


def lap(cluster: Cluster, history: History, hops: int | None, newest: bool) -> Trial:
    """The mean time of the same few questions, asked over and over for long enough to meet several commits.

    A median of single queries would hide a cost that only the first query after each commit pays.
    """
    questions = history.questions[: 20 if hops else 2]
    seconds: list[float] = []
    answers = set()
    while sum(seconds) < LAP_SECONDS:
        for start, snapshot in questions:
            trial = cluster.ask(plans.reach(start, hops), None if newest else snapshot)
            seconds.append(trial.seconds)
            answers.add((start, repr(trial.answer)))
    return Trial(sum(seconds) / len(seconds), sorted(answers))


@contextmanager
def commits_arriving(cluster: Cluster, history: History) -> Generator[list[float], None, None]:
    """Gives the times of the commits so far.

    Each new edge runs beside a visible one, under a new type. So traversals must walk it, and their answers stay.
    """
    last_puts = pl.scan_parquet(history.file).filter(commit=COMMITS, op="put").select("from", "to").collect()
    stop = threading.Event()
    landed: list[float] = []

    def write() -> None:
        started = time.monotonic()
        for number in count():
            if stop.wait(started + number / COMMITS_A_SECOND - time.monotonic()):
                return
            cluster.db.load(last_puts.sample(EDGES_A_COMMIT, with_replacement=True, seed=number), type=EDGE_TYPES + 1)
            landed.append(time.monotonic())

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield landed
        finally:
            stop.set()
        writer.result()
