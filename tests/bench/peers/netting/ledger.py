"""Generates a year's ledger, as CSV: invoices, and for each a payment that its other party booked some days later.

A third of the payments are short, by rounding or by a fee. A fifth of the rows lack the invoice's number. Seven rows in
ten name their remittance, which covers five invoices.
"""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from peers.bench import Bench

FULL_CASCADE_ROWS = 2_000_000
FULL_FLOW_ROWS = 100_000
COMPANIES = 57


def generate(bench: Bench, rows: int) -> Path:
    def write(folder: Path) -> None:
        _draw(bench.random(5, rows), rows).write_csv(folder / "ledger.csv")

    return bench.dataset(f"ledger-{rows}", write) / "ledger.csv"


def _draw(random: np.random.Generator, rows: int) -> pl.DataFrame:
    count = (rows + 1) // 2
    seller = random.integers(0, COMPANIES, count)
    buyer = (seller + random.integers(1, COMPANIES, count)) % COMPANIES
    issued = random.integers(0, 365, count)
    cents = 1_000 + (10 ** random.normal(4.8, 0.65, count)).astype(np.int64)
    shortfall = random.choice([0, 2, 750], count, p=[2 / 3, 1 / 6, 1 / 6])
    both = {
        "entity": np.append(seller, buyer),
        "partner": np.append(buyer, seller),
        "day": np.append(issued, issued + random.binomial(10, 0.4, count)),
        "cents": np.append(cents, shortfall - cents),
        "number": np.tile(np.arange(count), 2),
        "has_invoice": random.random(2 * count) < 0.8,
        "has_remittance": random.random(2 * count) < 0.7,
    }
    sign, magnitude = pl.when(pl.col("cents") < 0).then(pl.lit("-")).otherwise(pl.lit("")), pl.col("cents").abs()
    return pl.DataFrame(both)[random.permutation(2 * count)[:rows]].select(
        entity=pl.format("E{}", "entity"),
        partner=pl.format("E{}", "partner"),
        booked=pl.lit(date(2024, 1, 1)) + pl.duration(days="day"),
        amount=pl.format("{}{}.{}", sign, magnitude // 100, (magnitude % 100).cast(pl.String).str.zfill(2)),
        invoice=pl.when("has_invoice").then(pl.format("SI-{}", "number")),
        note=pl.when("has_remittance").then(pl.format("REM{}", pl.col("number") // 5)).otherwise(pl.lit("on account")),
    )
