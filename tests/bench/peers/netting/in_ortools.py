"""Flow by OR-Tools' minimum-cost solver, over candidate pairs that DuckDB finds. It forms no groups and writes nothing.

Costs are in thousandths, and are those of Backsight's default tiers.
"""

# Only the benchmarks' own environment has OR-Tools.
# mypy: disable-error-code="import-not-found"

from pathlib import Path

import duckdb
import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from peers.bench import BenchError
from peers.netting.in_backsight import PENALTY, WINDOW_DAYS
from peers.netting.in_duckdb import read_lots

# Lots are the nodes from 1 up. What stays unmatched goes to node 0, or comes from it.
ARCS = f"""
WITH debits AS (SELECT rowid + 1 AS node, * FROM lots WHERE amount > 0),
     credits AS (SELECT rowid + 1 AS node, booked, -amount AS amount, token FROM lots WHERE amount < 0)
SELECT d.node AS tail, c.node AS head, least(d.amount, c.amount) AS capacity,
       if(d.amount = c.amount, 1500, 2000) + 2 * abs(d.booked - c.booked) AS cost
FROM debits d JOIN credits c USING (token)
UNION ALL
SELECT d.node, c.node, amount, 4500 + 20 * abs(d.booked - c.booked)
FROM debits d JOIN credits c USING (amount)
WHERE abs(d.booked - c.booked) <= {WINDOW_DAYS} AND (d.token = c.token) IS NOT TRUE
UNION ALL SELECT node, 0, amount, {PENALTY * 1000} FROM debits
UNION ALL SELECT 0, node, amount, {PENALTY * 1000} FROM credits
"""


def least_cost(ledger: Path) -> int:
    with duckdb.connect() as db:
        read_lots(db, ledger, "nullif(note, 'on account') AS token")
        arcs = db.sql(ARCS).fetchnumpy()
        amounts = np.asarray(db.sql("SELECT amount FROM lots").fetchnumpy()["amount"])
    network = SimpleMinCostFlow()
    network.add_arcs_with_capacity_and_unit_cost(arcs["tail"], arcs["head"], arcs["capacity"], arcs["cost"])
    network.set_nodes_supplies(np.arange(len(amounts) + 1), np.insert(amounts, 0, -amounts.sum()))
    if (status := network.solve()) != network.OPTIMAL:
        raise BenchError(f"OR-Tools ended with {status}")
    return int(network.optimal_cost())
