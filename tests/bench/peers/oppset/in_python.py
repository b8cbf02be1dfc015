"""The index as it is built without Backsight: Polars for the frames, and dicts for the order trees.

It relies on each batch being one day, and on every order having a row. It checks nothing and syncs nothing.
"""

from array import array
from pathlib import Path

import numpy as np
import polars as pl

from peers.oppset.days import Days

KEY = ("date", "sym")


def index(days: Days, out: Path) -> None:
    oppsets = (
        pl.scan_parquet(days.oppsets)
        .group_by(KEY)
        .agg(n_rows=pl.len().cast(pl.Int64))
        .sort(KEY)
        .with_columns(
            global_oppset_id=pl.int_range(pl.len()),
            day_i32=pl.col("date").cast(pl.Int32),
            sym_id=pl.col("sym").rank("dense").cast(pl.Int32) - 1,
        )
        .collect()
    )
    (out / "global").mkdir(parents=True)
    oppsets.write_parquet(out / "global/global_oppset_index.parquet")
    for number, (rows, orders) in enumerate(zip(days.oppsets, days.orders, strict=True), 1):
        folder = out / f"batches/batch_{number:04}"
        folder.mkdir(parents=True)
        _batch(pl.read_parquet(rows), pl.read_parquet(orders), oppsets, folder)


def _batch(rows: pl.DataFrame, orders: pl.DataFrame, oppsets: pl.DataFrame, folder: Path) -> None:
    local = oppsets.filter(date=rows["date"][0]).with_columns(local_oppset_id=pl.int_range(pl.len(), dtype=pl.Int32))
    rows = (
        rows.join(local.drop("n_rows"), on=KEY, maintain_order="left")
        .sort("local_oppset_id", maintain_order=True)
        .with_columns(
            local_row=pl.int_range(pl.len(), dtype=pl.Int32).over("local_oppset_id"), batch_row=pl.int_range(pl.len())
        )
    )
    arrays = _arrays(rows["order_id"].to_list(), local["n_rows"].to_list(), orders)
    flats = {name: np.asarray(values) for name, values in arrays.items()}
    np.savez(folder / "index_arrays.npz", allow_pickle=False, **flats)
    rows.write_parquet(folder / "rows_with_index.parquet")
    local.with_columns(
        row_start=flats["ds_row_offsets"][:-1],
        row_end=flats["ds_row_offsets"][1:],
        ord_start=flats["ds_order_offsets"][:-1],
        ord_end=flats["ds_order_offsets"][1:],
        n_orders=np.diff(flats["ds_order_offsets"]),
        ht_start=flats["ht_offsets"][:-1],
        ht_size=np.diff(flats["ht_offsets"]),
    ).write_parquet(folder / "batch_oppset_index.parquet")


def _arrays(row_orders: list[int], oppset_rows: list[int], orders: pl.DataFrame) -> "dict[str, array[int]]":
    # With the orders ranked once, sorting an oppset's needs one look-up each.
    ranked = orders.sort("level", "order_id")
    ids = ranked["order_id"].to_list()
    rank_of = dict(zip(ids, range(len(ids)), strict=True))
    parent_of = dict(zip(ids, ranked["parent_id"].to_list(), strict=True))

    row_offsets, order_offsets, slot_offsets = array("q", [0]), array("q", [0]), array("q", [0])
    order_ids, parents, row_places, keys, values = array("q"), array("i"), array("i"), array("q"), array("i")
    for count in oppset_rows:
        named = row_orders[len(row_places) : len(row_places) + count]
        members = sorted(_with_ancestors(named, parent_of), key=rank_of.__getitem__)
        place_of = dict(zip(members, range(len(members)), strict=True))
        slots = _hash_slots(members)
        order_ids.fromlist(members)
        parents.fromlist([place_of.get(parent_of[member], -1) for member in members])
        row_places.fromlist([place_of[order] for order in named])
        keys.fromlist([members[place] if place >= 0 else -1 for place in slots])
        values.fromlist(slots)
        row_offsets.append(len(row_places))
        order_offsets.append(len(order_ids))
        slot_offsets.append(len(keys))
    return {
        "ds_row_offsets": row_offsets,
        "ds_order_offsets": order_offsets,
        "ht_offsets": slot_offsets,
        "order_ids_flat": order_ids,
        "parent_local_idx_flat": parents,
        "row_order_local_idx": row_places,
        "ht_keys_flat": keys,
        "ht_vals_flat": values,
    }


def _with_ancestors(named: list[int], parent_of: dict[int, int]) -> set[int]:
    found, fresh = {-1}, set(named)
    while fresh:
        found |= fresh
        fresh = set(map(parent_of.__getitem__, fresh)) - found
    found.remove(-1)
    return found


def _hash_slots(members: list[int]) -> list[int]:
    """Each slot's place in `members`, or -1, by linear probing from `mix64`."""
    mask = max(3, (1 << (2 * len(members) - 1).bit_length()) - 1)
    mixed = np.array(members, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    slots = [-1] * (mask + 1)
    for place, slot in enumerate((mixed & np.uint64(mask)).tolist()):
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = place
    return slots
