"""`netting`: a cascade of three stages on 2M rows, and flow on 100,000."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from peers import report
from peers.bench import Bench
from peers.netting import in_backsight, in_duckdb, in_ortools
from peers.netting.ledger import FULL_CASCADE_ROWS, FULL_FLOW_ROWS, generate
from peers.race import BACKSIGHT, Trial, fingerprint, race, timed


def run(bench: Bench) -> None:
    report.goals()
    _cascade(bench, bench.scaled(FULL_CASCADE_ROWS))
    _flow(bench, bench.scaled(FULL_FLOW_ROWS))


def _cascade(bench: Bench, rows: int) -> None:
    ledger = generate(bench, rows)

    def ours(_: int) -> Trial:
        with bench.scratch() as folder:
            trial = in_backsight.net(bench, ledger, in_backsight.CASCADE, folder)
            return replace(trial, answer=_grouping(folder / "out"))

    def theirs(_: int) -> Trial:
        with bench.scratch() as out:
            return replace(timed(lambda: in_duckdb.cascade(ledger, out)), answer=_grouping(out))

    work = f"cascade on {rows:,} rows"
    scores = race(work, {"DuckDB": theirs, BACKSIGHT: ours}, bench.rounds)
    report.versus(work, scores, 2)
    report.memory("its peak memory, for each row", scores[BACKSIGHT].peak_bytes / rows, 300)


def _flow(bench: Bench, rows: int) -> None:
    """Two optima may pair different lots, so the answer is the cost."""
    ledger = generate(bench, rows)

    def ours(_: int) -> Trial:
        with bench.scratch() as folder:
            trial = in_backsight.net(bench, ledger, in_backsight.FLOW, folder)
            return replace(trial, answer=in_backsight.summary(folder, "flow_cost"))

    def theirs(_: int) -> Trial:
        return timed(lambda: in_ortools.least_cost(ledger))

    work = f"flow on {rows:,} rows"
    report.versus(work, race(work, {"OR-Tools": theirs, BACKSIGHT: ours}, bench.rounds), 2)


def _grouping(out: Path) -> str:
    """Each row with its group's first row, size and net, which do not depend on how the groups are numbered."""
    shares = pl.read_parquet(out / "allocations.parquet").join(pl.read_parquet(out / "groups.parquet"), on="group_id")
    named = shares.select("id", "amount", "size", "net", first=pl.col("id").min().over("group_id"))
    return fingerprint(named.cast(pl.Int64).sort("id"))
