"""Calls every function that `SHOW FUNCTIONS` lists, on one node and on three."""

import pyarrow as pa

from .engines import Refused

ROWS = """(
  SELECT id, abs(qty) % 4 + 1 AS n, px / 16 AS x, sym AS s, ts AS t, live AS b, [qty, id, 1] AS l, [id, 2]::double[] AS v,
    map(['a'], [id]) AS m, '{"a": [' || id || ']}' AS j FROM trades)"""

# The arguments to try, in turn.
USUAL = ["x", "t", "s", "l", "b", "n", "s, s", "x, x", "l, 1", "l, l", "s, 2", "j, 'a'", "m", "n, n", "", "s, 'A', 'b'"]
USUAL += ["l, 1, 2", "x, 0.5", "v, v", "m, 'a'", "1, l", "l, 1, 2, 1", "s, 'A', 1", "n, n, n", "t, '%Y'", "l, '-'", "2"]
OWN = {
    "arrow_cast arrow_try_cast": "n, 'Float32'",
    "date_bin time_bucket": "INTERVAL '1 hour', t",
    "date_diff datediff": "'hour', t, TIMESTAMP '2024-01-01'",
    "date_part datepart date_trunc datetrunc": "'month', t",
    "decode": "encode(s, 'hex'), 'hex'",
    "digest": "s, 'sha256'",
    "encode": "s, 'hex'",
    "flatten": "[l, l]",
    "get_field": "{a: n}, 'a'",
    "if nvl2": "b, n, id",
    "json_union_to_text": "j->'a'",
    "map": "['a'], [n]",
    "named_struct": "'a', n",
    "overlay": "s PLACING 'x' FROM 1",
    "union_extract": "j->'a', 'array'",
    "union_tag": "j->'a'",
    "with_metadata": "n, 'unit', 'lots'",
}
ARGUMENTS = {name: [arguments] for names, arguments in OWN.items() for name in names.split()}
# These give the time of the last commit, and each layout has a store of its own.
CLOCKS = {"current_date", "current_time", "current_timestamp", "localtimestamp", "now", "today"}
UNREPEATABLE = {
    "approx_median",
    "approx_percentile_cont",
    "approx_percentile_cont_with_weight",
    "rand",
    "random",
    "uuid",
}


def query(kind, calls):
    listed = ", ".join(f"{call} OVER (PARTITION BY b ORDER BY t)" if kind == "window" else call for call in calls)
    return f"SELECT {listed} FROM {ROWS}{' GROUP BY b' if kind == 'aggregate' else ''}"


def first_that_runs(judge, kind, name):
    for arguments in ["b"] if name == "grouping" else ARGUMENTS.get(name, USUAL):
        try:
            judge.one.ask(query(kind, [f"{name}({arguments})"]))
        except Refused:
            continue
        return f"{name}() IS NULL" if name in CLOCKS else f"{name}({arguments})"
    return None


def test_every_function_gives_the_same_bytes_in_every_layout(judge):
    judge.load(0)
    calls = {"scalar": [], "aggregate": [], "window": []}
    never_ran = set()
    for function in judge.one.ask("SHOW FUNCTIONS").to_pylist():
        call = first_that_runs(judge, function["kind"], function["function_name"])
        calls[function["kind"]] += [call] if call else []
        never_ran |= set() if call else {function["function_name"]}
    assert never_ran == UNREPEATABLE

    sliding = [f"{call} OVER (ORDER BY t ROWS 2 PRECEDING)" for call in calls["aggregate"] if call != "grouping(b)"]
    for kind, listed in [*calls.items(), ("scalar", sliding)]:
        for first in range(0, len(listed), 12):
            sql = query(kind, listed[first : first + 12])
            answer = judge.in_every_layout(sql)
            assert isinstance(answer, pa.Table), (sql, answer)
            # A plan that could not be sent would run on one node, and agree for that reason.
            assert "DistributedExec" in judge.three.ask(f"EXPLAIN {sql}")["plan"][1].as_py(), sql
