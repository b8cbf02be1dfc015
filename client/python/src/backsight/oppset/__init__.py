"""Oppset indexing: the nodes turn order data into flat arrays, on which Numba and C kernels run.

An oppset is the rows of one `(date, sym)`, and a batch is some oppsets. `index` builds every batch in one job;
`build_global_oppset_index` and `build_batch_local_indices` do the same a step at a time. `reassemble` takes a
kernel's results from local ids back to global ones.
"""

try:
    import numpy  # noqa: F401
    import polars  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"backsight.oppset needs {error.name}: install backsight with its extra, backsight[oppset]", name=error.name
    ) from None

from backsight.oppset._abi import CBatch
from backsight.oppset._build import build_batch_local_indices, build_global_oppset_index, index
from backsight.oppset._bundle import BatchLocalIndices
from backsight.oppset._index import Index, load_index, load_index_bundle
from backsight.oppset._reassemble import reassemble

__all__ = [
    "BatchLocalIndices",
    "CBatch",
    "Index",
    "build_batch_local_indices",
    "build_global_oppset_index",
    "index",
    "load_index",
    "load_index_bundle",
    "reassemble",
]
