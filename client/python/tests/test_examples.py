"""The manual and the examples."""

import re
from collections import Counter
from pathlib import Path

import market
import polars as pl
import pytest

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize("example", ["with_numba.py", "with_c.py"])
def test_a_kernel_sums_quantities_up_the_order_tree(db, python, tmp_path, example):
    rows, orders = market.generate()
    parents = {(day, order): parent for day, order, parent in orders.select("date", "order_id", "parent_id").rows()}
    expected = Counter()
    for day, sym, order, qty in rows.select("date", "sym", "order_id", "qty").rows():
        while order is not None:
            expected[day, sym, order] += qty
            order = parents[day, order]
    ids = {oppset: id for id, oppset in enumerate(sorted({key[:2] for key in expected}))}

    python(DOCS / "examples/oppset" / example, "totals.parquet")
    totals = pl.read_parquet(tmp_path / "totals.parquet")
    assert sorted(totals.rows()) == sorted((ids[key[:2]], *key, total) for key, total in expected.items())


def test_the_manual_prints_what_it_says(db, nodes, python):
    """The comment after a `print` is its output."""
    script = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.DOTALL))
    shown = re.findall(r"print\(.*\)  # (.*)", script)
    assert shown and python("-c", script.replace("127.0.0.1:7878", nodes[0])).splitlines() == shown
