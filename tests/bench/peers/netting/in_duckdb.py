"""The cascade in SQL. Each stage reads only what the one before left, and a group's id is that of its first row."""

from pathlib import Path

import duckdb

from peers.netting.in_backsight import TOLERANCE_BPS

NETS = f"""bool_or(amount > 0) AND bool_or(amount < 0)
           AND abs(sum(amount)) <= greatest(min(abs(amount)) * {TOLERANCE_BPS} // 10000, 1)"""

STAGES = f"""
CREATE TABLE by_invoice AS
WITH netted AS (
    SELECT parties, invoice, min(rowid) AS group_id FROM lots WHERE invoice IS NOT NULL GROUP BY ALL HAVING {NETS}
)
SELECT lots.rowid AS id, parties, booked, amount, group_id FROM lots LEFT JOIN netted USING (parties, invoice);

CREATE TABLE by_amount AS
WITH queued AS MATERIALIZED (
    SELECT id, parties, booked, amount, row_number() OVER (PARTITION BY parties, amount ORDER BY id) AS turn
    FROM by_invoice WHERE group_id IS NULL
)
SELECT own.id, own.parties, own.booked, own.amount,
       CASE WHEN other.id IS NOT NULL THEN least(own.id, other.id) END AS group_id
FROM queued own LEFT JOIN queued other
  ON other.parties = own.parties AND other.amount = -own.amount AND other.turn = own.turn;

CREATE TABLE allocations AS
WITH rest AS (SELECT id, parties, booked, amount FROM by_amount WHERE group_id IS NULL),
     netted AS (SELECT parties, booked, min(id) AS group_id FROM rest GROUP BY ALL HAVING {NETS})
SELECT id, group_id, amount FROM by_invoice WHERE group_id IS NOT NULL
UNION ALL SELECT id, group_id, amount FROM by_amount WHERE group_id IS NOT NULL
UNION ALL SELECT id, coalesce(group_id, id), amount FROM rest LEFT JOIN netted USING (parties, booked)
ORDER BY group_id, id;
"""

GROUPS = "SELECT group_id, count(*) AS size, sum(amount)::BIGINT AS net FROM allocations GROUP BY ALL ORDER BY group_id"


def read_lots(db: duckdb.DuckDBPyConnection, ledger: Path, columns: str) -> None:
    """Makes the table `lots`, in the ledger's order, with `booked`, `amount` in cents, and these columns."""
    db.execute(
        f"""CREATE TABLE lots AS SELECT booked, (amount * 100)::BIGINT AS amount, {columns}
            FROM read_csv($ledger, header = true, auto_detect = false, columns = {{
                'entity': 'VARCHAR', 'partner': 'VARCHAR', 'booked': 'DATE', 'amount': 'DECIMAL(15, 2)',
                'invoice': 'VARCHAR', 'note': 'VARCHAR'}})""",
        {"ledger": str(ledger)},
    )


def cascade(ledger: Path, out: Path) -> None:
    with duckdb.connect() as db:
        read_lots(db, ledger, "hash(least(entity, partner) || '/' || greatest(entity, partner)) AS parties, invoice")
        db.execute(STAGES)
        db.table("allocations").write_parquet(str(out / "allocations.parquet"))
        db.sql(GROUPS).write_parquet(str(out / "groups.parquet"))
