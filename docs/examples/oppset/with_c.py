"""Sums each ping's quantity into its order and all of that order's ancestors, with the kernel in `kernel.c`.

BACKSIGHT_SERVER=127.0.0.1:7878 python with_c.py totals.parquet
"""

import ctypes
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import market
import numpy as np
import polars as pl

import backsight
from backsight import oppset


def compile_kernel(folder: Path) -> ctypes.CDLL:
    source, library = Path(__file__).with_name("kernel.c"), folder / "kernel.so"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-I", backsight.get_include(), source, "-o", library], check=True)
    kernel = ctypes.CDLL(str(library))
    int64s = np.ctypeslib.ndpointer(np.int64, ndim=1, flags="C_CONTIGUOUS")
    kernel.sum_up_the_tree.argtypes = [ctypes.POINTER(oppset.CBatch), int64s, int64s]
    kernel.sum_up_the_tree.restype = None
    return kernel


def totals_of(bundle: oppset.BatchLocalIndices, kernel: ctypes.CDLL) -> pl.DataFrame:
    totals = np.zeros_like(bundle.order_ids_flat)
    kernel.sum_up_the_tree(bundle.c_struct(), bundle.rows_with_index["qty"].to_numpy(), totals)
    return bundle.order_keys().with_columns(total=totals)


def main(out: str) -> None:
    rows, orders = market.generate()
    with TemporaryDirectory() as folder:
        kernel = compile_kernel(Path(folder))
        index = oppset.index(rows, orders, batches=4, carry="qty", out=Path(folder, "index"))
        totals = oppset.reassemble(index, [totals_of(bundle, kernel) for bundle in index])
    totals.write_parquet(out)
    print(totals)


if __name__ == "__main__":
    main(sys.argv[1])
