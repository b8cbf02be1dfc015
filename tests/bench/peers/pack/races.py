"""`pack`: 2M candles, in 2,000 slices, into 20 parts."""

import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import polars.selectors as cs

from peers import report
from peers.bench import Bench
from peers.command import backsight
from peers.pack import in_duckdb, market
from peers.race import BACKSIGHT, Trial, fingerprint, race, timed


def run(bench: Bench) -> None:
    with bench.scratch() as root:
        parts = market.write(bench, root, bench.scaled(20, least=1))

        def ours(_: int) -> Trial:
            shutil.rmtree(root / market.AGG, ignore_errors=True)
            with bench.scratch() as folder:
                trial = backsight(bench, folder / "store", "agg", root, "--once")
            return replace(trial, answer=_contents(root / market.AGG / "parts"))

        def theirs(_: int) -> Trial:
            with bench.scratch() as out:
                return replace(timed(lambda: in_duckdb.pack(parts, out)), answer=_contents(out))

        work = f"pack {len(parts) * market.PART_SLICES * market.SLICE_ROWS:,} candles"
        report.goals()
        report.versus(work, race(work, {"DuckDB": theirs, BACKSIGHT: ours}, bench.rounds), 2)


def _contents(parts: Path) -> list[str]:
    frames = (pl.read_parquet(part) for part in sorted(parts.glob("*.parquet")))
    alike = {cs.decimal(): pl.Decimal(38, 8), cs.categorical(): pl.String()}
    return [fingerprint(frame.with_columns(columns.cast(kind) for columns, kind in alike.items())) for frame in frames]
