"""Loading, probing from C, and reassembling, none of which needs a node."""

import ctypes
import dataclasses
import gc
import io
import pickle
import struct
import subprocess
import zipfile
from datetime import date

import numpy as np
import polars as pl
import pytest

import backsight
from backsight import oppset

DAY = date(2025, 3, 3)


def two_oppsets():
    """Orders 0 and 7, whose hashes both lead to slot 0, and then order 5."""
    oppsets = pl.DataFrame({"global_oppset_id": [4, 9], "date": [DAY] * 2, "sym": ["ELM", "OAK"]})
    return oppset.BatchLocalIndices(
        batch_oppset_index=oppsets,
        rows_with_index=oppsets[[0, 0, 1]].with_columns(ping_id=pl.Series(["a", "b", "c"])),
        ds_row_offsets=np.int64([0, 2, 3]),
        ds_order_offsets=np.int64([0, 2, 3]),
        order_ids_flat=np.int64([0, 7, 5]),
        parent_local_idx_flat=np.int32([-1, 0, -1]),
        row_order_local_idx=np.int32([1, 1, 0]),
        ht_offsets=np.int64([0, 4, 8]),
        ht_keys_flat=np.int64([0, 7, -1, -1, 5, -1, -1, -1]),
        ht_vals_flat=np.int32([0, 1, -1, -1, 0, -1, -1, -1]),
    )


def save_aligned(path, **arrays):
    """As the nodes do for a large batch: stored, zip64, and padded by an extra field."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            np.save(npy := io.BytesIO(), array)
            info = zipfile.ZipInfo(f"{name}.npy")
            # The fixed header, the name, the zip64 field and the head of the padding.
            padding = -(archive.fp.tell() + 30 + len(info.filename) + 20 + 4) % 64
            info.extra = struct.pack("<HH", 0xA11E, padding) + bytes(padding)
            with archive.open(info, "w", force_zip64=True) as member:
                member.write(npy.getvalue())


def saved(folder, save=np.savez, **changes):
    bundle = two_oppsets()
    folder.mkdir(parents=True, exist_ok=True)
    bundle.batch_oppset_index.write_parquet(folder / "batch_oppset_index.parquet")
    bundle.rows_with_index.write_parquet(folder / "rows_with_index.parquet")
    arrays = {name: array for name, array in (bundle.arrays() | changes).items() if array is not None}
    save(folder / "index_arrays.npz", **arrays)
    return folder


@pytest.mark.parametrize("save", [save_aligned, np.savez, np.savez_compressed])
def test_any_npz_gives_arrays_that_a_kernel_may_write_to(tmp_path, save):
    for array in backsight.load_index_bundle(saved(tmp_path / "[1]", save)).arrays().values():
        assert array.flags.carray and type(array) is np.ndarray
        array[:] = 0
    np.testing.assert_equal(backsight.load_index_bundle(tmp_path / "[1]").arrays(), two_oppsets().arrays())


def test_aligned_arrays_are_mapped_and_can_be_sent_to_a_worker(tmp_path):
    bundle = backsight.load_index_bundle(saved(tmp_path, save_aligned))
    assert all(isinstance(array.base.base, memoryview) for array in bundle.arrays().values())
    np.testing.assert_equal(pickle.loads(pickle.dumps(bundle)).arrays(), bundle.arrays())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ht_offsets": None}, "lacks ht_offsets"),
        ({"ht_vals_flat": np.zeros(8, np.int64)}, "ht_vals_flat must be a flat array of int32"),
        ({"ht_vals_flat": np.array([None])}, "cannot be read as npz"),
        ({"order_ids_flat": np.int64([0])}, "order_ids_flat has 1 entries, but by ds_order_offsets it should have 3"),
        ({"ds_row_offsets": np.int64([])}, "ds_row_offsets has 0 entries"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(tmp_path, changes, message):
    with pytest.raises(backsight.InvalidInputError, match=message):
        backsight.load_index_bundle(saved(tmp_path, **changes))


@pytest.mark.parametrize("name", ["index_arrays.npz", "rows_with_index.parquet"])
def test_a_damaged_or_missing_file_is_named(tmp_path, name):
    file = saved(tmp_path) / name
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(backsight.InvalidInputError, match=name):
        backsight.load_index_bundle(tmp_path)
    file.unlink()
    with pytest.raises(backsight.NotFoundError, match=name):
        backsight.load_index_bundle(tmp_path)


def test_a_gap_in_the_batches_is_not_passed_over(tmp_path):
    with pytest.raises(backsight.NotFoundError, match="holds no oppset index"):
        oppset.load_index(tmp_path)
    for name in ("batch_0001", "batch_0003"):
        saved(tmp_path / "batches" / name)
    with pytest.raises(backsight.NotFoundError, match="batch_0002"):
        list(oppset.load_index(tmp_path))


def test_the_header_and_the_struct_agree(tmp_path):
    layout = [f"offsetof(batch, {name}) == {getattr(oppset.CBatch, name).offset}" for name, _ in oppset.CBatch._fields_]
    source = f"""
        #include <backsight_oppset.h>
        #include <stddef.h>
        typedef backsight_oppset_batch batch;
        _Static_assert(sizeof(batch) == {ctypes.sizeof(oppset.CBatch)} && {" && ".join(layout)}, "layout");
        int32_t probe(const batch *b, int64_t m, int64_t id) {{ return backsight_oppset_probe(b, m, id); }}
    """
    compiler = ["cc", "-std=c11", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-shared", "-fPIC", "-xc", "-"]
    subprocess.run([*compiler, "-I", backsight.get_include(), "-o", tmp_path / "so"], input=source.encode(), check=True)
    probe = ctypes.CDLL(str(tmp_path / "so")).probe
    probe.argtypes = [ctypes.POINTER(oppset.CBatch), ctypes.c_int64, ctypes.c_int64]
    batch = backsight.load_index_bundle(saved(tmp_path, save_aligned)).c_struct()
    gc.collect()
    assert (batch.n_oppsets, batch.n_rows, batch.n_orders, batch.n_slots) == (2, 3, 3, 8)
    for (m, order), at in {(0, 0): 0, (0, 7): 1, (0, 5): -1, (0, -1): -1, (1, 5): 0, (1, 7): -1}.items():
        assert probe(batch, m, order) == two_oppsets().probe(m, order) == at


def test_results_are_sorted_by_oppset_and_then_as_given():
    first = pl.DataFrame({"batch_row": [2, 1, 0], "value": [1, 2, 3]})
    results = [first, pl.DataFrame({"batch_row": [], "value": []}), first[1].select("value", "batch_row").to_pandas()]
    assert oppset.reassemble([two_oppsets()] * 3, results).rows() == [
        (4, DAY, "ELM", "b", 2),
        (4, DAY, "ELM", "a", 3),
        (4, DAY, "ELM", "b", 2),
        (9, DAY, "OAK", "c", 1),
    ]


def test_a_column_that_repeats_a_key_is_left_out():
    result = pl.DataFrame({"local_oppset_id": [0], "local_order_idx": [1], "order_id": [7], "value": [0.5]})
    assert oppset.reassemble([two_oppsets()], [result]).rows() == [(4, DAY, "ELM", 7, 0.5)]


def test_rows_need_no_ping_id():
    bundle = dataclasses.replace(two_oppsets(), rows_with_index=two_oppsets().rows_with_index.drop("ping_id"))
    assert oppset.reassemble([bundle], [pl.LazyFrame({"batch_row": [2]})]).rows() == [(9, DAY, "OAK")]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (None, "1 results for 2 batches"),
        ({"value": [1]}, r"results\[1\] has no key"),
        ({"batch_row": [0, 3]}, r'results\[1\], row 2, column "batch_row": 3 is not in range\(3\)'),
        ({"batch_row": [-1]}, "-1 is not in range"),
        ({"batch_row": [0, None]}, "null is not in range"),
        ({"batch_row": np.uint64([2**64 - 1])}, "18446744073709551615 is not in range"),
        ({"batch_row": [0.5]}, "a key is an integer"),
        ({"local_oppset_id": [2], "local_order_idx": [0]}, r'"local_oppset_id": 2 is not in range\(2\)'),
        ({"local_oppset_id": [0, 1], "local_order_idx": [1, 1]}, r'row 2, column "local_order_idx": 1 is not in'),
        ({"batch_row": [0], "sym": ["OAK"]}, '"sym": it differs from the key'),
        ({"batch_row": [0], "sym": [1]}, '"sym": it differs from the key'),
        ({"batch_row": [0], "other": [1]}, "gives the columns"),
        ({"batch_row": [0], "value": ["1"]}, '"value" has different types'),
    ],
)
def test_results_that_do_not_fit_are_refused(second, message):
    results = [pl.DataFrame(columns) for columns in ({"batch_row": [0], "value": [1]}, second) if columns]
    with pytest.raises(backsight.InvalidInputError, match=message):
        oppset.reassemble([two_oppsets()] * 2, results)
