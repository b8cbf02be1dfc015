"""Small tables of trades and ledgers, full of nulls, ties and keys that match nothing."""

from collections.abc import Iterator
from enum import Enum
from random import Random


class Type(Enum):
    """The types that the generator tracks, by their names in SQL."""

    INT = "BIGINT"
    DECIMAL = "DECIMAL(12, 2)"
    FLOAT = "FLOAT8"
    TEXT = "TEXT"
    BOOL = "BOOLEAN"
    DATE = "DATE"
    TIME = "TIMESTAMP"


# The first column of each is its key. Tables share names on purpose.
COLUMNS = {
    "trades": {"id": Type.INT, "sym": Type.TEXT, "ts": Type.TIME, "px": Type.FLOAT, "qty": Type.INT, "live": Type.BOOL},
    "quotes": {"id": Type.INT, "sym": Type.TEXT, "ts": Type.TIME, "px": Type.FLOAT, "fee": Type.DECIMAL},
    "accounts": {"id": Type.INT, "sym": Type.TEXT, "opened": Type.DATE, "qty": Type.INT, "live": Type.BOOL},
    "entries": {"id": Type.INT, "account": Type.INT, "booked": Type.DATE, "amount": Type.DECIMAL, "memo": Type.TEXT},
}
ROWS = {"trades": 12, "quotes": 9, "accounts": 5, "entries": 10}

# Floats are multiples of a quarter, so their sums are exact in any order.
LITERALS = {
    Type.INT: ["0", "1", "2", "3", "5", "7", "12", "-1", "-4"],
    Type.DECIMAL: ["0.00", "0.10", "0.25", "1.00", "2.50", "-2.50", "19.99", "-0.01"],
    Type.FLOAT: [f"CAST('{text}' AS FLOAT8)" for text in ["0", "-0.0", "0.25", "1", "2.5", "-3.75", "10", "7"]],
    Type.TEXT: ["'A'", "'B'", "'C'", "'a'", "'AB'", "''", "'b c'", "'é'"],
    Type.BOOL: ["true", "false"],
    Type.DATE: [f"DATE '{day}'" for day in ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-08", "2024-03-09"]],
    Type.TIME: [
        f"TIMESTAMP '{time}'"
        for time in [
            "2023-12-31 23:59:59.5",
            "2024-02-29 00:00:00",
            "2024-03-08 00:00:00",
            "2024-03-08 09:30:00",
            "2024-03-08 09:45:10",
            "2024-03-08 17:00:00",
            "2024-03-09 08:15:00",
        ]
    ],
}


def value(random: Random, column: str, kind: Type) -> str:
    if random.random() < 0.15:
        return "NULL"
    if kind is Type.FLOAT and random.random() < 0.05:
        return "CAST('NaN' AS FLOAT8)"
    if kind is Type.DATE and random.random() < 0.1:
        return "DATE '9999-12-31'"
    return random.choice(LITERALS[kind][:4] if column == "sym" else LITERALS[kind])


def statements(seed: int) -> Iterator[str]:
    """Makes the tables afresh. Each is written in three parts, so that three nodes share its scan."""
    random = Random(seed)
    for table, columns in COLUMNS.items():
        yield f"DROP TABLE IF EXISTS {table}"
        yield f"CREATE TABLE {table} ({', '.join(f'{name} {kind.value}' for name, kind in columns.items())})"
        ids = random.sample(range(1, ROWS[table] + 3), ROWS[table])
        rows = [[str(key), *(value(random, *column) for column in list(columns.items())[1:])] for key in ids]
        for part in range(3):
            yield f"INSERT INTO {table} VALUES " + ", ".join(f"({', '.join(row)})" for row in rows[part::3])
