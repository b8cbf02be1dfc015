"""Generates the inputs: for each day, a file of oppset rows and a file of orders."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from peers.bench import Bench

FULL_DAYS = 8
FULL_DAY_ROWS = 1_000_000
SYMS = 1_250
MEAN_TREE = 8
FIRST_DAY = date(2024, 1, 1)
FIRST_ID = 7_000_000_000


@dataclass(frozen=True)
class Days:
    """Each file of `oppsets` is a batch."""

    oppsets: list[Path]
    orders: list[Path]
    rows: int


def generate(bench: Bench, days: int = FULL_DAYS) -> Days:
    """Past the first eight, a day is one of those under a new date."""
    rows = bench.scaled(FULL_DAY_ROWS)

    def folder_of(day: int) -> Path:
        def write(folder: Path) -> None:
            frames = _draw(bench.random(3, day), rows) if day < FULL_DAYS else _read(folder_of(day % FULL_DAYS))
            _write(folder, day, *frames)

        return bench.dataset(f"day-{day:03}", write)

    return _days([folder_of(day) for day in range(days)], rows * days)


def chain(bench: Bench, length: int) -> Days:
    """One row, which names the last of a line of orders that are each the child of the one before."""

    def write(folder: Path) -> None:
        random = bench.random(4, length)
        ids = FIRST_ID + random.permutation(length)
        columns = {"order_id": ids, "parent_id": np.append(-1, ids[:-1]), "level": np.arange(length, dtype=np.int32)}
        orders = pl.DataFrame(columns)[random.permutation(length)]
        _write(folder, 0, pl.DataFrame({"sym": ["CHAIN"], "order_id": ids[-1:]}), orders)

    return _days([bench.dataset(f"chain-{length}", write)], 1)


def _draw(random: np.random.Generator, rows: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Two rows to an order. A tree's orders are all in one sym, and a few syms have many of the trees."""
    count = rows // 2
    place = np.arange(count)
    root = np.maximum.accumulate(np.where(random.random(count) < 1 / MEAN_TREE, place, 0))
    parent = root + (random.random(count) * (place - root)).astype(np.int64)
    level, ancestor = np.zeros(count, np.int32), place
    while (below := ancestor != root).any():
        level += below
        ancestor = parent[ancestor]
    ids = FIRST_ID + random.permutation(count)
    parent_ids = np.where(place == root, -1, ids[parent])
    orders = pl.DataFrame({"order_id": ids, "parent_id": parent_ids, "root_id": ids[root], "level": level})

    popularity = np.arange(1, SYMS + 1) ** -0.8
    sym = random.choice(SYMS, count, p=popularity / popularity.sum())[root]
    named = random.integers(0, count, rows)
    oppsets = pl.DataFrame({"sym": sym[named], "order_id": ids[named]}).select(
        sym=pl.format("T{}", "sym"), ping_id=pl.struct(sequence=pl.int_range(pl.len())), order_id="order_id"
    )
    return oppsets, orders[random.permutation(count)]


def _read(folder: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    return pl.read_parquet(folder / "oppsets.parquet"), pl.read_parquet(folder / "orders.parquet")


def _write(folder: Path, day: int, oppsets: pl.DataFrame, orders: pl.DataFrame) -> None:
    for name, frame in (("oppsets", oppsets), ("orders", orders)):
        frame.with_columns(date=FIRST_DAY + timedelta(day)).write_parquet(folder / f"{name}.parquet")


def _days(folders: list[Path], rows: int) -> Days:
    return Days([day / "oppsets.parquet" for day in folders], [day / "orders.parquet" for day in folders], rows)
