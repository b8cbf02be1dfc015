"""The ADBC Flight SQL driver."""

import datetime
import threading
from decimal import Decimal

import adbc_driver_flightsql.dbapi as flightsql
import pyarrow as pa
import pytest


def ask(cursor, query, *parameters):
    cursor.execute(query, parameters or None)
    return cursor.fetchall()


def newest(cursor):
    return ask(cursor, "SELECT max(logseq) FROM commits")[0][0]


@pytest.mark.parametrize(
    "value",
    [
        -(2**63),
        0.1,
        "it's -- ?",
        b"\0\xff",
        True,
        None,
        Decimal("-12345678901234567890.123456789"),
        datetime.date(2024, 2, 29),
        datetime.datetime(2024, 2, 29, 1, 2, 3, 4, tzinfo=datetime.UTC),
        [1, 2],
    ],
)
def test_a_parameter_comes_back_as_it_went(cursor, value):
    assert ask(cursor, "SELECT ?", value) == [(value,)]


def test_parameters_work_wherever_a_constant_does(cursor):
    assert ask(cursor, "SELECT $2 + $1 * $1", 3, 1) == [(10,)]
    assert ask(cursor, "SELECT artifact_id FROM artifacts VERSION AS OF ? WHERE type_tag = ?", 1, 9) == [("report",)]
    assert ask(cursor, "SELECT to_node FROM traverse(?, depth => ?) LIMIT ?", "raw", 1, 5) == [("report",)]
    assert ask(cursor, "SELECT artifact_id FROM changes(?, ?)", 1, 2) == [("report",)]
    assert ask(cursor, "SELECT attrs->>? FROM artifacts WHERE artifact_id IN (?, ?)", "size", "raw", "x") == [("10",)]
    assert ask(cursor, "SELECT sum(x * ?) FROM (VALUES (1.5), (2.5)) t(x)", Decimal("0.5")) == [(Decimal(2),)]
    with pytest.raises(flightsql.ProgrammingError, match="verflow"):
        ask(cursor, "SELECT ? + ?", 2**63 - 1, 1)
    with pytest.raises(flightsql.ProgrammingError, match="2 parameters, and 1 were given"):
        ask(cursor, "SELECT ?, ?", 1)


def test_a_mistake_is_an_invalid_argument_with_its_position(cursor):
    with pytest.raises(flightsql.ProgrammingError, match=r"INVALID_ARGUMENT.*line 2, column 3.*nope"):
        cursor.execute("SELECT\n  nope FROM artifacts")


def test_headers_pin_the_snapshot_and_lift_the_order(connect, cursor):
    with connect(snapshot="1") as pinned, pinned.cursor() as old:
        assert ask(old, "SELECT artifact_id FROM artifacts") == [("raw",), ("report",)]
        with pytest.raises(flightsql.ProgrammingError, match="snapshot 2"):
            ask(old, "SELECT * FROM artifacts VERSION AS OF 2")
    with pytest.raises(flightsql.ProgrammingError, match="backsight-unordered"):
        ask(cursor, "SELECT random()")
    with connect(unordered="true") as loose, loose.cursor() as fast:
        assert 0 <= ask(fast, "SELECT random()")[0][0] < 1


def test_ingest_has_four_modes(cursor, table):
    one, two = pa.table({"n": [1], "note": ["a"]}), pa.table({"note": ["b", None], "n": pa.array([2, 3], pa.int8())})
    with pytest.raises(flightsql.Error, match="no table"):
        cursor.adbc_ingest(table, one, mode="append")
    assert cursor.adbc_ingest(table, one, mode="create_append") == 1
    with pytest.raises(flightsql.Error, match="already a table"):
        cursor.adbc_ingest(table, one, mode="create")
    assert cursor.adbc_ingest(table, two, mode="append") == 2
    cursor.adbc_ingest(table, one, mode="create_append")
    with pytest.raises(flightsql.ProgrammingError, match=r"row 2: column `n`.*cannot hold 1\.5"):
        cursor.adbc_ingest(table, pa.table({"n": [1.0, 1.5], "note": ["c", "d"]}), mode="append")
    assert ask(cursor, f"SELECT * FROM {table}") == [(1, "a"), (2, "b"), (3, None), (1, "a")]

    assert cursor.adbc_ingest(table, pa.record_batch({"other": pa.array([], pa.date32())}), mode="replace") == 0
    assert (ask(cursor, f"SELECT * FROM {table}"), cursor.description[0][0]) == ([], "other")


def test_an_ingest_whose_source_fails_commits_nothing(cursor, table):
    batch = pa.record_batch({"n": [1, 2]})

    def batches():
        yield batch
        raise OSError("the disk is gone")

    before = newest(cursor)
    with pytest.raises((flightsql.Error, OSError)):
        cursor.adbc_ingest(table, pa.RecordBatchReader.from_batches(batch.schema, batches()))
    # A later write would queue behind the first, if that were still on its way.
    cursor.adbc_ingest(f"{table}_later", batch)
    assert newest(cursor) == before + 1


def test_a_write_runs_once_and_many_rows_are_one_commit(cursor, table):
    cursor.execute(f"CREATE TABLE {table} (n BIGINT, amount DECIMAL(6, 2))")
    before = newest(cursor)
    assert ask(cursor, f"INSERT INTO {table} VALUES (?, ?)", 1, Decimal("1.5")) == [(1, before + 1)]
    cursor.executemany(f"INSERT INTO {table} VALUES (?, ?)", [(2, None), (3, Decimal(3))])
    assert (cursor.rowcount, newest(cursor)) == (2, before + 2)
    assert ask(cursor, f"SELECT * FROM {table}") == [(1, Decimal("1.5")), (2, None), (3, Decimal(3))]


def test_wide_rows_and_odd_types_fit_what_clients_read(cursor, table):
    columns = {
        "wide": ["x" * (3 << 20) if n % 4 == 0 else "" for n in range(32)],
        "kind": pa.array(["a", "b"] * 16).dictionary_encode(),
        "view": pa.array(["v"] * 32, pa.string_view()),
        "unsigned": pa.array(range(32), pa.uint32()),
    }
    cursor.adbc_ingest(table, pa.Table.from_batches(pa.table(columns).to_batches(4)))
    cursor.execute(f"SELECT *, row_number() OVER () AS number FROM {table}")
    result = cursor.fetch_arrow_table()
    assert result.schema.types == [pa.string()] * 3 + [pa.int64()] * 2
    assert result.drop_columns("number").to_pylist() == pa.table(columns).to_pylist()


def test_metadata_lists_what_can_be_selected(connection, cursor):
    assert connection.adbc_get_info()["vendor_name"] == "Backsight"
    assert connection.adbc_get_table_types() == ["TABLE"]
    assert connection.adbc_get_table_schema("edges").names[:2] == ["logseq", "tgk_edge_id"]
    assert cursor.adbc_execute_schema("SELECT 1 AS n").names == ["n"]
    [catalog] = connection.adbc_get_objects(table_types_filter=["BASE TABLE"]).read_all().to_pylist()
    listed = [(s["db_schema_name"], t) for s in catalog["catalog_db_schemas"] for t in s["db_schema_tables"]]
    assert {"artifacts", "commits", "klines"} < {found["table_name"] for _, found in listed}
    for schema, found in listed:
        cursor.execute(f'SELECT * FROM {catalog["catalog_name"]}.{schema}."{found["table_name"]}" LIMIT 0')
        assert cursor.fetch_arrow_table().schema.names == [column["column_name"] for column in found["table_columns"]]


def test_a_query_can_be_cancelled(cursor):
    threading.Timer(0.5, cursor.adbc_cancel).start()
    with pytest.raises(flightsql.Error, match="(?i)cancel"):
        ask(cursor, "SELECT sum(value % 7) FROM range(1000000000000000)")
    assert ask(cursor, "SELECT 1") == [(1,)]


def test_credentials_are_taken_though_none_is_needed(nodes):
    credentials = {"username": "anyone", "password": "anything"}
    connection = flightsql.connect(f"grpc://{nodes[1]}", db_kwargs=credentials, autocommit=True)
    with connection, connection.cursor() as cursor:
        assert ask(cursor, "SELECT 1") == [(1,)]
