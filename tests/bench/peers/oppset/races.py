"""`oppset`: 8M rows, 10,000 oppsets and 4M orders, in 8 batches."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from peers import report
from peers.bench import Bench
from peers.cluster import can_pin, serving
from peers.command import backsight
from peers.oppset import in_backsight, in_python
from peers.oppset.days import Days, generate
from peers.race import BACKSIGHT, Trial, fingerprint, race, timed
from peers.report import GIB


def run(bench: Bench) -> None:
    days = generate(bench)
    report.goals()
    _against_python(bench, days)
    if can_pin(2):
        _pinned(bench, days)
    else:
        report.skipped("two nodes with a core each", "needs 2 cores")


def _against_python(bench: Bench, days: Days) -> None:
    def ours(_: int) -> Trial:
        with bench.scratch() as folder:
            trial = in_backsight.index(bench, days, folder / "store", "--out", folder / "out")
            return replace(trial, answer=_contents(folder / "out"))

    def theirs(_: int) -> Trial:
        with bench.scratch() as out:
            return replace(timed(lambda: in_python.index(days, out)), answer=_contents(out))

    work = f"index {days.rows:,} rows"
    scores = race(work, {"Polars and dicts": theirs, BACKSIGHT: ours}, bench.rounds)
    report.versus(work, scores, 5)
    report.memory("its peak memory", scores[BACKSIGHT].peak_bytes, 1.5 * GIB)


def _pinned(bench: Bench, days: Days) -> None:
    def on(nodes: int) -> Trial:
        with bench.scratch() as folder:
            backsight(bench, folder / "store", "init")
            with serving(bench, folder / "store", nodes, pinned=True) as cluster:
                return cluster.job("oppset", {"oppsets": days.oppsets, "orders": days.orders})

    work = "submit to commit, on two nodes with a core each"
    scores = race(work, {"one": lambda _: on(1), "two": lambda _: on(2)}, bench.rounds)
    report.speedup(work, scores["two"], "one node on one core", scores["one"], 1.6)


def _contents(out: Path) -> dict[str, str]:
    """Every frame and every array."""
    contents = {}
    for file in sorted(out.rglob("*.parquet")):
        frame = pl.read_parquet(file)
        contents[str(file.relative_to(out))] = fingerprint(frame.select(sorted(frame.columns)))
    for file in sorted(out.rglob("*.npz")):
        with np.load(file) as arrays:
            for name in sorted(arrays):
                contents[f"{file.parent.name}/{name}"] = hashlib.sha256(arrays[name]).hexdigest()[:16]
    return contents
