"""pandas, Polars and DuckDB, each on top of ADBC."""

import datetime
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl

WEIGHTED = """
    SELECT sum(price * size) / sum(size) AS vwap, count(*) AS trades
    FROM (VALUES (90000.5::DECIMAL(38, 8), 4000000000::DECIMAL(38, 8))) t(price, size)
"""
ROWS = {"sym": ["A", "B"], "size": [1, 2], "day": [datetime.date(2024, 1, 2), datetime.date(2024, 1, 3)]}


def test_pandas_reads_and_writes(connection, table):
    assert pd.read_sql(WEIGHTED, connection).to_dict("list") == {"vwap": [Decimal("90000.5")], "trades": [1]}
    assert pd.DataFrame(ROWS).to_sql(table, connection, index=False) == 2
    assert pd.read_sql(f"SELECT * FROM {table}", connection).to_dict("list") == ROWS


def test_polars_reads_and_writes(connection, table):
    assert pl.read_database(WEIGHTED, connection).rows() == [(Decimal("90000.5"), 1)]
    assert pl.DataFrame(ROWS).write_database(table, connection, engine="adbc") == 2
    assert pl.read_database(f"SELECT * FROM {table}", connection).equals(pl.DataFrame(ROWS))
    attrs = pl.read_database("SELECT attrs FROM artifacts WHERE artifact_id = 'raw'", connection)
    assert attrs.rows() == [('{"size":10}',)]


def test_duckdb_queries_a_stream_and_feeds_one(cursor, table):
    cursor.execute(WEIGHTED)
    assert duckdb.from_arrow(cursor.fetch_record_batch()).project("vwap").fetchall() == [(Decimal("90000.5"),)]
    cursor.adbc_ingest(table, duckdb.sql("SELECT range AS n FROM range(5000)").to_arrow_reader(1000))
    cursor.execute(f"SELECT * FROM {table}")
    assert duckdb.from_arrow(cursor.fetch_record_batch()).sum("n").fetchall() == [(sum(range(5000)),)]
