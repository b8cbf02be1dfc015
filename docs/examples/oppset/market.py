"""Generated order data: parent orders that are sliced into children, and pings that each fill part of one."""

import datetime
import random

import polars as pl

SYMS = ["ALDER", "BIRCH", "CEDAR", "ELM", "LARCH"]
DATES = [datetime.date(2025, 3, day) for day in (3, 4, 5)]


def generate(orders_a_day: int = 300, pings_a_day: int = 1_000, seed: int = 1) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The oppsets' rows, and the orders. Each day uses the same order ids for different trees."""
    rng = random.Random(seed)
    rows, orders = [], []
    for date in DATES:
        # Each order's sym, root and level.
        day: dict[int, tuple[str, int, int]] = {}
        for order in rng.sample(range(orders_a_day), orders_a_day):
            parent = rng.choice(list(day)) if day and rng.random() < 0.9 else None
            sym, root, above = (rng.choice(SYMS), order, -1) if parent is None else day[parent]
            day[order] = sym, root, above + 1
            orders.append({"date": date, "order_id": order, "parent_id": parent, "root_id": root, "level": above + 1})
        for ping, order in enumerate(rng.choices(list(day), k=pings_a_day)):
            ping_id, qty = {"venue": rng.choice("XYZ"), "seq": ping}, 100 * rng.randint(1, 20)
            rows.append({"date": date, "sym": day[order][0], "ping_id": ping_id, "order_id": order, "qty": qty})
    return pl.DataFrame(rows), pl.DataFrame(orders, schema_overrides={"parent_id": pl.Int64, "level": pl.Int32})
