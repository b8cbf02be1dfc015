"""Sums each ping's quantity into its order and all of that order's ancestors, with a Numba kernel.

BACKSIGHT_SERVER=127.0.0.1:7878 python with_numba.py totals.parquet
"""

import sys
from tempfile import TemporaryDirectory

import market
import numba
import numpy as np
import polars as pl
from numpy.typing import NDArray

from backsight import oppset


@numba.njit("int64[::1](int64[::1], int64[::1], int32[::1], int32[::1], int64[::1])")
def sum_up_the_tree(
    ds_row_offsets: NDArray[np.int64],
    ds_order_offsets: NDArray[np.int64],
    row_order_local_idx: NDArray[np.int32],
    parent_local_idx_flat: NDArray[np.int32],
    qty: NDArray[np.int64],
) -> NDArray[np.int64]:
    """The total of each order. Parents must come before their children, as they do if every order has its level."""
    totals = np.zeros(len(parent_local_idx_flat), np.int64)
    for m in range(len(ds_row_offsets) - 1):
        first = ds_order_offsets[m]
        for row in range(ds_row_offsets[m], ds_row_offsets[m + 1]):
            totals[first + row_order_local_idx[row]] += qty[row]
        # Going backwards, an order's total is whole by the time it is added to its parent's.
        for order in range(ds_order_offsets[m + 1] - 1, first, -1):
            if parent_local_idx_flat[order] != -1:
                totals[first + parent_local_idx_flat[order]] += totals[order]
    return totals


def totals_of(bundle: oppset.BatchLocalIndices) -> pl.DataFrame:
    totals = sum_up_the_tree(
        bundle.ds_row_offsets,
        bundle.ds_order_offsets,
        bundle.row_order_local_idx,
        bundle.parent_local_idx_flat,
        bundle.rows_with_index["qty"].to_numpy(writable=True),
    )
    return bundle.order_keys().with_columns(total=totals)


def main(out: str) -> None:
    rows, orders = market.generate()
    with TemporaryDirectory() as folder:
        index = oppset.index(rows, orders, batches=4, carry="qty", out=folder)
        totals = oppset.reassemble(index, [totals_of(bundle) for bundle in index])
    totals.write_parquet(out)
    print(totals)


if __name__ == "__main__":
    main(sys.argv[1])
