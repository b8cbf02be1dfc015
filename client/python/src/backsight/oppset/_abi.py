"""The struct of `backsight_oppset.h`."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

ARRAYS: dict[str, type[ctypes.c_int32 | ctypes.c_int64]] = {
    "ds_row_offsets": ctypes.c_int64,
    "ds_order_offsets": ctypes.c_int64,
    "order_ids_flat": ctypes.c_int64,
    "parent_local_idx_flat": ctypes.c_int32,
    "row_order_local_idx": ctypes.c_int32,
    "ht_offsets": ctypes.c_int64,
    "ht_keys_flat": ctypes.c_int64,
    "ht_vals_flat": ctypes.c_int32,
}
"""A batch's arrays and their elements, in the header's order."""


class CBatch(ctypes.Structure):
    """`backsight_oppset_batch`. It keeps the arrays that it points to alive."""

    _fields_ = [
        ("n_oppsets", ctypes.c_int64),
        ("n_rows", ctypes.c_int64),
        ("n_orders", ctypes.c_int64),
        ("n_slots", ctypes.c_int64),
        *((name, ctypes.POINTER(element)) for name, element in ARRAYS.items()),
    ]

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._arrays = {name: np.require(arrays[name], element, ["C", "A"]) for name, element in ARRAYS.items()}
        super().__init__(
            n_oppsets=len(arrays["ds_row_offsets"]) - 1,
            n_rows=len(arrays["row_order_local_idx"]),
            n_orders=len(arrays["order_ids_flat"]),
            n_slots=len(arrays["ht_keys_flat"]),
            **{name: self._arrays[name].ctypes.data_as(ctypes.POINTER(element)) for name, element in ARRAYS.items()},
        )
