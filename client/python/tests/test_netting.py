"""The plan builders, and netting jobs."""

import io
import json
import zipfile
from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from frames import FRAMES

import backsight
from backsight import netting as n

LEDGER = pl.DataFrame(
    [
        ("UK", "US", "100.00", 12000, date(2025, 1, 2), 1, "inv-1001"),
        ("US", "UK", "-100.00", -12000, date(2025, 1, 3), 2, "paid INV1001"),
        ("UK", "DE", "50.00", 6000, date(2025, 1, 9), 3, "inv-1002"),
        ("DE", "UK", "-49.98", -6000, date(2025, 2, 20), 4, "inv.1002 less fee"),
        ("DE", "US", "0.05", 6, date(2025, 2, 21), 5, "rounding"),
    ],
    schema=["company", "icp", "amount", "usd", "posted", "line", "memo"],
    orient="row",
).cast({"amount": pl.Decimal(12, 2)})
CENTS = [10000, -10000, 5000, -4998, 5]

COLUMNS = [
    n.key("company"),
    n.key("partner", header="icp"),
    n.amount("amount"),
    n.amount("usd", scale=0),
    n.date("day", ci=4),
    n.number("line"),
    n.text("ref", header="memo"),
    n.display("memo"),
]
DERIVE = {"pair": "pair_key(company, partner)", "side": "company > partner", "large": "abs(amount) > 5000"}


def plan(root):
    return n.plan("amount", root, columns=COLUMNS, derive=DERIVE)


def matches(result):
    """The ids in each group that is not a residual."""
    grouped = result.allocations.to_polars().join(result.groups.to_polars(), on="group_id")
    return sorted(grouped.filter(pl.col("origin") != "residual").group_by("group_id").agg("id")["id"].to_list())


def test_a_plan_is_the_json_of_a_plan_file():
    root = n.label("why", n.agg_net(n.col("k"), n.rel_tol(10, 1)))
    assert n.plan("a", root, columns=[n.amount("a", ci=0)], derive={"k": "a > 0"}) == {
        "columns": [{"name": "a", "kind": "amount", "ci": 0}],
        "derive": [{"name": "k", "value": "a > 0"}],
        "primary": "a",
        "root": {
            "op": "label",
            "tag": "why",
            "inner": {"op": "agg_net", "key": {"col": "k"}, "tol": {"bps": 10, "floor": 1}},
        },
    }


FIRST, BOTH = [[0, 1]], [[0, 1], [2, 3]]
OPS = {
    "exact": (n.exact(), FIRST),
    "agg_net": (n.agg_net("pair", n.rel_tol(10, 1), distinct="side"), BOTH),
    "seq": (n.seq(n.exact(), n.agg_net(n.col("pair"), np.int64(2))), BOTH),
    "partition": (n.partition("company", n.exact()), []),
    "branch": (n.branch("large", n.exact(), n.soak_all("rest", by="company")), [[0, 1], [2], [3, 4]]),
    "fixed_point": (n.fixed_point(n.exact(), max=2), FIRST),
    "signal": (n.signal("ref", 2, cap=2), BOTH),
    "running_zero": (n.running_zero("line", 2), BOTH),
    "windowed": (n.windowed("day", 5, n.agg_net("pair", 2)), FIRST),
    "pivot": (n.pivot("usd", n.exact()), BOTH),
    "flow": (n.flow("day", "ref"), BOTH),
    "tiers": (
        n.flow(
            "day",
            "ref",
            window=10,
            penalty=50,
            cap=8,
            tiers=[n.tier("token_shared", "amount_equal", base=1.5, day_slope=0.01, max_day=30, amount_bps=10)],
        ),
        FIRST,
    ),
    "soak_small": (n.soak_small("rounding", max_abs=5), [[4]]),
    "max_bps": (n.seq(n.flow("day", "ref"), n.soak_small("fee", by="pair", max_bps=10)), [[0, 1], [2], [2, 3]]),
}


@pytest.mark.parametrize("op", OPS)
def test_each_op_matches_what_it_should_and_conserves(db, op):
    root, expected = OPS[op]
    result = n.net(LEDGER, plan(root), reports=False)
    assert matches(result) == expected
    assert result.allocations.to_polars().group_by("id").sum().sort("id")["amount"].to_list() == CENTS


@pytest.mark.parametrize(
    "amount",
    [n.amount("net", debit="Soll", credit="Haben"), n.amount("net", header="Betrag", sign=n.sign("SH", negative="H"))],
)
def test_an_export_is_read_as_its_plan_says(db, tmp_path, amount):
    lines = ["Konto 1200", "", "Soll;Haben;Betrag;SH;Text", "1.234,50;;1.234,50;S;Büro #7", ";1.234,50;1.234,50;H;#7"]
    (export := tmp_path / "export.csv").write_text("\r\n".join(lines), encoding="cp1252")
    columns = [amount, n.text("ref", header="Text", pattern=r"#\d+")]
    result = n.net(export, n.plan("net", n.signal("ref"), columns=columns), reading=backsight.Reading(decimal=","))
    assert result.allocations.to_polars().rows() == [(0, 0, 123450), (1, 0, -123450)]


def test_a_run_gives_its_reasons_summary_reports_and_tables(db, tmp_path):
    (file := tmp_path / "plan.json").write_text(json.dumps(plan(n.label("same amount", n.exact()))))
    result = n.net([LEDGER[:2], FRAMES["pandas"](LEDGER[2:].to_arrow())], file, out=tmp_path / "out", name="ledger")
    assert result.groups.to_polars()["reason"].to_list() == ["same amount", None, None, None]
    assert db.sql("SELECT * FROM ledger_allocations").to_dicts() == result.allocations.to_dicts()
    assert result.summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert "same amount" in result.report_html
    assert "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(result.report_xlsx)).namelist()


def test_reports_can_be_left_out(db):
    with pytest.raises(backsight.NotFoundError, match="report.html"):
        n.net(LEDGER, plan(n.exact()), reports=False).report_html  # noqa: B018


@pytest.mark.parametrize(
    ("ledger", "root", "place"),
    [
        (LEDGER, n.seq(n.exact(), n.agg_net("nonesuch")), r"steps\[1\].*nonesuch"),
        (LEDGER.with_columns(amount=Decimal("0.125")), n.exact(), 'ledger, row 1, column "amount"'),
    ],
)
def test_a_mistake_names_its_place_and_commits_nothing(db, newest, ledger, root, place):
    before = newest()
    with pytest.raises(backsight.InvalidInputError, match=place):
        n.net(ledger, plan(root))
    assert newest() == before
