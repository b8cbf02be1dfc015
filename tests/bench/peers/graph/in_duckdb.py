"""The graph in DuckDB, in this process: integer ids, and a row for each span of commits in which an edge is visible.

Edges are sorted by source, so that zone maps serve a short traversal and the load need not build an index of them.
"""

from pathlib import Path

import duckdb

from peers.graph.history import COMMITS, History, Question
from peers.plans import COUNTED_TYPES
from peers.race import Trial, timed

LOAD = """
CREATE TABLE nodes AS
SELECT name, row_number() OVER ()::INTEGER AS node
FROM (SELECT DISTINCT unnest(["from", "to"]) AS name FROM history);

CREATE UNIQUE INDEX node_names ON nodes (name);

CREATE TABLE edges AS
WITH versions AS (
    SELECT tail.node AS source, head.node AS target, type::UTINYINT AS type, "commit"::SMALLINT AS since,
           op = 'put' AS live
    FROM history JOIN nodes tail ON tail.name = "from" JOIN nodes head ON head.name = "to"
)
SELECT source, target, type, since,
       coalesce(lead(since) OVER (PARTITION BY source, target, type ORDER BY since), 32767)::SMALLINT AS until
FROM versions QUALIFY live ORDER BY source;

CHECKPOINT;
"""


def load(history: History, file: Path) -> Trial:
    """The answer is the number of versions that the spans stand for."""
    with duckdb.connect(file) as db:
        db.execute(f"CREATE TEMP VIEW history AS FROM read_parquet('{history.file}')")
        seconds = timed(lambda: db.execute(LOAD)).seconds
        [(versions,)] = db.execute(f"SELECT count(*) + count(*) FILTER (until <= {COMMITS}) FROM edges").fetchall()
    return Trial(seconds, versions)


def reach(db: duckdb.DuckDBPyConnection, question: Question, hops: int | None) -> Trial:
    start, visible = f"SELECT node FROM nodes WHERE name = '{question.start}'", _visible(question.snapshot)
    if hops is None:
        step = f"SELECT target FROM reached JOIN edges ON source = node WHERE {visible}"
        query = f"WITH RECURSIVE reached (node) AS ({start} UNION {step}) SELECT count(*) - 1 FROM reached"
    else:
        # Written out, each hop hands its frontier to the next one's scan as a filter.
        step = f"SELECT DISTINCT target FROM edges WHERE {visible} AND source IN"
        levels = "".join(f", hop{hop + 1} AS MATERIALIZED ({step} (FROM hop{hop}))" for hop in range(hops))
        reached = " UNION ".join(f"FROM hop{hop + 1}" for hop in range(hops))
        query = f"WITH hop0 AS ({start}){levels} SELECT count(*) FROM ({reached})"
    return timed(lambda: db.execute(query).fetchall())


def count_by_type(db: duckdb.DuckDBPyConnection, snapshot: int) -> Trial:
    query = f"SELECT type, count(*) FROM edges WHERE {_visible(snapshot)} AND type IN {COUNTED_TYPES} GROUP BY type"
    return timed(lambda: sorted(db.execute(query).fetchall()))


def _visible(snapshot: int) -> str:
    return f"since <= {snapshot} AND {snapshot} < until"
