"""The index of one batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from backsight._errors import InvalidInputError
from backsight.oppset._abi import ARRAYS, CBatch

_U64 = 2**64 - 1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BatchLocalIndices:
    """A batch's frames, and its arrays, which are aligned, C-contiguous and writable.

    Oppset `m` has the rows from `ds_row_offsets[m]` up to `ds_row_offsets[m + 1]`, and likewise its orders and its
    hash slots. A local order index counts from the oppset's first order.
    """

    batch_oppset_index: pl.DataFrame
    """One row for each oppset: its ids, and where its rows, orders and slots lie."""
    rows_with_index: pl.DataFrame
    """The rows, by oppset, with any carried columns."""
    order_features: pl.DataFrame | None = None
    """The carried columns of the orders, aligned with `order_ids_flat`."""

    ds_row_offsets: NDArray[np.int64]
    ds_order_offsets: NDArray[np.int64]
    order_ids_flat: NDArray[np.int64]
    """Each oppset's orders, with all of their ancestors."""
    parent_local_idx_flat: NDArray[np.int32]
    """Each order's parent, or -1 for a root."""
    row_order_local_idx: NDArray[np.int32]
    """Each row's order."""
    ht_offsets: NDArray[np.int64]
    ht_keys_flat: NDArray[np.int64]
    ht_vals_flat: NDArray[np.int32]
    """Each slot's order, or -1 if it is empty."""

    def __post_init__(self) -> None:
        """Checks that the parts belong to one batch, since compiled kernels check no bounds."""
        arrays = self.arrays()
        for name, element in ARRAYS.items():
            if arrays[name].dtype != np.dtype(element) or arrays[name].ndim != 1:
                raise InvalidInputError(f"{name} must be a flat array of {np.dtype(element)}")
        for name in ("ds_row_offsets", "ds_order_offsets", "ht_offsets"):
            self._check_length(name, len(self.batch_oppset_index) + 1, "batch_oppset_index")
        for offsets, names in [
            ("ds_row_offsets", ["rows_with_index", "row_order_local_idx"]),
            ("ds_order_offsets", ["order_ids_flat", "parent_local_idx_flat", "order_features"]),
            ("ht_offsets", ["ht_keys_flat", "ht_vals_flat"]),
        ]:
            for name in names:
                self._check_length(name, arrays[offsets][-1], offsets)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays by name, as for `np.savez(path, **bundle.arrays())`."""
        return {name: getattr(self, name) for name in ARRAYS}

    def c_struct(self) -> CBatch:
        """The arrays as the struct of `backsight_oppset.h`, with no copy."""
        return CBatch(self.arrays())

    def order_keys(self) -> pl.DataFrame:
        """`local_oppset_id` and `local_order_idx`, aligned with `order_ids_flat`. Add values, and `reassemble`."""
        counts = np.diff(self.ds_order_offsets)
        oppsets = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        positions = np.arange(len(oppsets)) - self.ds_order_offsets[oppsets]
        return pl.DataFrame({"local_oppset_id": oppsets, "local_order_idx": positions.astype(np.int32)})

    def probe(self, local_oppset_id: int, order_id: int) -> int:
        """The local index of an order in an oppset, or -1 if the oppset lacks it."""
        if not 0 <= local_oppset_id < len(self.batch_oppset_index):
            raise InvalidInputError(f"the batch has no oppset {local_oppset_id}")
        start, end = self.ht_offsets[local_oppset_id : local_oppset_id + 2].tolist()
        size, home = end - start, _mix64(int(order_id))
        for slot in (start + (home + step) % size for step in range(size)):
            if self.ht_vals_flat[slot] == -1 or self.ht_keys_flat[slot] == order_id:
                return int(self.ht_vals_flat[slot])
        return -1

    def __repr__(self) -> str:
        oppsets, rows, orders = len(self.batch_oppset_index), len(self.rows_with_index), len(self.order_ids_flat)
        return f"<BatchLocalIndices: {oppsets} oppsets, {rows} rows, {orders} orders>"

    def _check_length(self, name: str, length: int, witness: str) -> None:
        part = getattr(self, name)
        if part is not None and len(part) != length:
            raise InvalidInputError(f"{name} has {len(part)} entries, but by {witness} it should have {length}")


def _mix64(x: int) -> int:
    x &= _U64
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & _U64
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & _U64
    return x ^ (x >> 31)
