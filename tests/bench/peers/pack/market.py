"""Generates what a fetcher leaves behind: a manifest, and a response for each slice of minute candles."""

import hashlib
import json
from pathlib import Path

import numpy as np
import polars as pl

from peers.bench import Bench

SLICE_ROWS = 1_000
PART_SLICES = 100
RAW = "binance/klines/raw/ETHUSDT/1m/limit=1000"
AGG = "binance/klines/agg/ETHUSDT/1m/limit=1000"

MINUTE_MS = 60_000
FIRST_MS = 1_609_459_200_000
UNIT = 10**8


def write(bench: Bench, root: Path, parts: int) -> list[list[Path]]:
    """Returns the responses that belong in each part."""
    (root / RAW / "responses").mkdir(parents=True)
    files, entries = [], []
    for part in range(parts):
        for candles in _candles(bench.random(2, part), part).iter_slices(SLICE_ROWS):
            rows, start = candles["json"].str.join(",").item(), candles["open_time"][0]
            body = f'{{"meta":{{"symbol":"ETHUSDT","start_ms":{start}}},"data":[{rows}]}}'.encode()
            name = hashlib.sha256(body).hexdigest()[:32]
            files.append(root / RAW / f"responses/{name}.json")
            files[-1].write_bytes(body)
            entries.append({"slice_hash": name, "status": "complete", "start_ms": start})
    (root / RAW / "manifest.json").write_text(json.dumps({"slices": entries}))
    return [files[part * PART_SLICES : (part + 1) * PART_SLICES] for part in range(parts)]


def _candles(random: np.random.Generator, part: int) -> pl.DataFrame:
    """A part's worth. Prices are whole cents, and sizes use all eight decimals."""
    count = PART_SLICES * SLICE_ROWS
    cents = (250_000 * np.exp(random.normal(0, 0.0005, count + 1).cumsum())).astype(np.int64)
    opens, closes = cents[:-1], cents[1:]
    volume, bought = random.gamma(1.5, 120, count), random.beta(5, 5, count)
    columns = {
        "open_time": FIRST_MS + (part * count + np.arange(count)) * MINUTE_MS,
        "open": opens * (UNIT // 100),
        "high": (np.maximum(opens, closes) + random.geometric(0.02, count)) * (UNIT // 100),
        "low": (np.minimum(opens, closes) - random.geometric(0.02, count)) * (UNIT // 100),
        "close": closes * (UNIT // 100),
        "volume": volume * UNIT,
        "quote": volume * closes / 100 * UNIT,
        "trades": random.poisson(volume * 4),
        "bought": volume * bought * UNIT,
        "bought_quote": volume * bought * closes / 100 * UNIT,
    }
    values = [
        pl.col("open_time"),
        *map(_quoted, ("open", "high", "low", "close", "volume")),
        pl.col("open_time") + MINUTE_MS - 1,
        _quoted("quote"),
        pl.col("trades"),
        *map(_quoted, ("bought", "bought_quote")),
    ]
    row = pl.format('[{},"0"]', pl.concat_str(values, separator=","))
    return pl.DataFrame(columns).cast(pl.Int64).select("open_time", json=row)


def _quoted(column: str) -> pl.Expr:
    return pl.format('"{}.{}"', pl.col(column) // UNIT, (pl.col(column) % UNIT).cast(pl.String).str.zfill(8))
