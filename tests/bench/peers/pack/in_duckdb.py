"""Packing in DuckDB. It is told which slices make each part, keeps no manifest, and syncs nothing."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb

# The widest decimal that DuckDB holds in 64 bits, which it parses much faster than Backsight's 38 digits.
DECIMAL = "DECIMAL(18, 8)"
COLUMNS = {
    "open_time": "BIGINT",
    **dict.fromkeys(("open", "high", "low", "close", "volume"), DECIMAL),
    "close_time": "BIGINT",
    "quote_asset_volume": DECIMAL,
    "num_trades": "BIGINT",
    **dict.fromkeys(("taker_buy_base_asset_volume", "taker_buy_quote_asset_volume"), DECIMAL),
    "ignore": "VARCHAR",
}
TYPED = ", ".join(f'candle[{at}]::{kind} AS "{name}"' for at, (name, kind) in enumerate(COLUMNS.items(), 1))


def pack(parts: Sequence[Sequence[Path]], out: Path) -> None:
    """A part is a single row group, which one thread writes, so several parts are made at once."""
    with duckdb.connect() as db, ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:

        def write(number: int) -> None:
            query = f"""
                SELECT {TYPED}, slice_hash
                FROM (SELECT parse_filename(filename, true) AS slice_hash, unnest(data) AS candle
                      FROM read_json($files, columns = {{'data': 'VARCHAR[][]'}}, filename = true,
                                     format = 'unstructured', hive_partitioning = false))
                ORDER BY open_time"""
            with db.cursor() as cursor:
                files = [str(file) for file in parts[number]]
                cursor.execute(f"COPY ({query}) TO '{out}/part-{number:06}.parquet'", {"files": files})

        list(pool.map(write, range(len(parts))))
