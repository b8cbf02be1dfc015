"""Prints, as JSON, DuckDB's median seconds for each query. Arguments: a folder of tables, a JSON list of queries, rounds."""

import json
import statistics
import sys
import time
from pathlib import Path

import duckdb


def seconds(connection: duckdb.DuckDBPyConnection, query: str) -> float:
    started = time.perf_counter()
    connection.execute(query).fetchall()
    return time.perf_counter() - started


def main(tables: Path, queries: Path, rounds: int) -> None:
    connection = duckdb.connect()
    for table in tables.iterdir():
        connection.read_parquet(str(table / "*.parquet")).create_view(table.name)
    times = [[seconds(connection, query) for _ in range(1 + rounds)] for query in json.loads(queries.read_text())]
    print(json.dumps([statistics.median(warm) for _, *warm in times]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
