"""The graph in Ladybug, in this process, with the spans that DuckDB worked out. Its load is not raced."""

# Only the benchmarks' own environment has Ladybug.
# mypy: disable-error-code="import-not-found"

from collections.abc import Generator
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import ladybug

from peers.graph.history import Question
from peers.plans import COUNTED_TYPES
from peers.race import Trial, timed

# Ladybug needs a bound on a path's length. If the graph were deeper than this, the answers would differ.
MOST_HOPS = 250
BUFFER_BYTES = 4 << 30


@contextmanager
def copy_of(source: duckdb.DuckDBPyConnection, folder: Path) -> Generator[ladybug.Connection, None, None]:
    nodes, edges = folder / "nodes.parquet", folder / "edges.parquet"
    source.sql("SELECT name FROM nodes").write_parquet(str(nodes))
    source.sql(
        """SELECT tail.name AS tail, head.name AS head, type, since, until
           FROM edges JOIN nodes tail ON tail.node = source JOIN nodes head ON head.node = target"""
    ).write_parquet(str(edges))
    with (
        closing(ladybug.Database(folder / "ladybug", buffer_pool_size=BUFFER_BYTES)) as database,
        closing(ladybug.Connection(database)) as db,
    ):
        db.execute("CREATE NODE TABLE Item (name STRING PRIMARY KEY)")
        db.execute("CREATE REL TABLE Feeds (FROM Item TO Item, kind UINT8, since INT16, until INT16)")
        db.execute(f"COPY Item FROM '{nodes}'")
        db.execute(f"COPY Feeds FROM '{edges}'")
        db.execute(f"CALL var_length_extend_max_depth = {MOST_HOPS}")
        yield db


def reach(db: ladybug.Connection, question: Question, hops: int | None) -> Trial:
    path = f"Feeds* SHORTEST 1..{hops or MOST_HOPS} (e, n | WHERE {_visible(question.snapshot)})"
    return _ask(db, f"MATCH (a:Item)-[:{path}]->(b:Item) WHERE a.name = '{question.start}' RETURN count(*)")


def count_by_type(db: ladybug.Connection, snapshot: int) -> Trial:
    counted = " OR ".join(f"e.kind = {kind}" for kind in COUNTED_TYPES)
    return _ask(db, f"MATCH ()-[e:Feeds]->() WHERE {_visible(snapshot)} AND ({counted}) RETURN e.kind, count(*)")


def _visible(snapshot: int) -> str:
    return f"e.since <= {snapshot} AND e.until > {snapshot}"


def _ask(db: ladybug.Connection, query: str) -> Trial:
    return timed(lambda: sorted(tuple(row) for row in db.execute(query).get_all()))
