"""Results, from a batch's local ids back to global ones."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from backsight._errors import InvalidInputError
from backsight._rows import Frame, to_table
from backsight._settings import StrPath
from backsight.oppset._bundle import BatchLocalIndices
from backsight.oppset._files import read_parquet
from backsight.oppset._index import load_index

_ORDER_KEY = ("local_oppset_id", "local_order_idx")
_ROW_KEY = ("batch_row",)
_OPPSET = ("global_oppset_id", "date", "sym")


def reassemble(index: Sequence[BatchLocalIndices] | StrPath, results: Sequence[Frame | StrPath]) -> pl.DataFrame:
    """Joins the results of all batches under global ids, sorted by oppset and then as given. It needs no node.

    Args:
        index: An `Index`, its folder, or a list of bundles.
        results: A frame or a Parquet file for each batch, in order, of keys and values. The key `local_oppset_id,
            local_order_idx` becomes `global_oppset_id, date, sym, order_id`. The key `batch_row` becomes
            `global_oppset_id, date, sym, ping_id`.
    """
    bundles = load_index(index) if isinstance(index, str | os.PathLike) else index
    if len(results) != len(bundles) or not results:
        raise InvalidInputError(f"there are {len(results)} results for {len(bundles)} batches: give one for each")
    parts: list[pl.DataFrame] = []
    for position, (bundle, result) in enumerate(zip(bundles, results, strict=True)):
        if isinstance(result, str | os.PathLike):
            name, frame = os.fspath(result), read_parquet(Path(result))
        else:
            name = f"results[{position}]"
            frame = result if isinstance(result, pl.DataFrame) else pl.DataFrame(to_table(result, name))
        parts.append(_with_global_ids(bundle, frame, name))
        if set(parts[-1].columns) != set(parts[0].columns):
            raise InvalidInputError(f"{name} gives the columns {parts[-1].columns}, and the first {parts[0].columns}")
    return _joined(parts).sort("global_oppset_id", maintain_order=True)


def _with_global_ids(bundle: BatchLocalIndices, result: pl.DataFrame, name: str) -> pl.DataFrame:
    if set(_ORDER_KEY) <= set(result.columns):
        oppsets = _positions(result["local_oppset_id"], len(bundle.batch_oppset_index), name)
        orders = _positions(result["local_order_idx"], np.diff(bundle.ds_order_offsets)[oppsets], name)
        order_ids = pl.Series("order_id", bundle.order_ids_flat[bundle.ds_order_offsets[oppsets] + orders])
        ids, values = bundle.batch_oppset_index.select(_OPPSET)[oppsets].hstack([order_ids]), result.drop(_ORDER_KEY)
    elif set(_ROW_KEY) <= set(result.columns):
        rows = bundle.rows_with_index.select(*_OPPSET, pl.selectors.by_name("ping_id", require_all=False))
        ids, values = rows[_positions(result["batch_row"], len(rows), name)], result.drop(_ROW_KEY)
    else:
        raise InvalidInputError(f"{name} has no key: it needs local_oppset_id and local_order_idx, or batch_row")
    for column in values:
        if column.name in ids.columns and not column.equals(ids[column.name]):
            raise InvalidInputError(f'{name}, column "{column.name}": it differs from the key of that name; rename it')
    return ids.hstack([column for column in values if column.name not in ids.columns])


def _positions(key: pl.Series, counts: int | NDArray[np.int64], name: str) -> NDArray[np.int64]:
    """The key's values, each of which must be below its count."""
    if len(key) > 0 and not key.dtype.is_integer():
        raise InvalidInputError(f'{name}, column "{key.name}": a key is an integer, not {key.dtype}')
    positions: NDArray[np.int64] = key.cast(pl.Int64, strict=False).fill_null(-1).to_numpy()
    outside = np.flatnonzero((positions < 0) | (positions >= counts))
    if outside.size > 0:
        row = int(outside[0])
        count = counts if isinstance(counts, int) else counts[row]
        value = "null" if key[row] is None else key[row]
        raise InvalidInputError(f'{name}, row {row + 1}, column "{key.name}": {value} is not in range({count})')
    return positions


def _joined(parts: list[pl.DataFrame]) -> pl.DataFrame:
    # A frame with no rows may have arbitrary default types, so its schema cannot be trusted.
    filled = [part.select(parts[0].columns) for part in parts if not part.is_empty()] or parts[:1]
    for column in filled[0].columns:
        if len(types := {part[column].dtype for part in filled} - {pl.Null()}) > 1:
            raise InvalidInputError(f'column "{column}" has different types: {", ".join(sorted(map(str, types)))}')
    return pl.concat(filled, how="vertical_relaxed")
