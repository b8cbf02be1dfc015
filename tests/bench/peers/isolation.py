"""What a node's limits hold it to: queries on ten times its memory, work that must stop, and small queries beside
large ones. DuckDB runs the large queries too, with the same memory, and gives the right answers."""

# The driver is not installed, so mypy sees it only when `client/python/src` is checked along with this.
# mypy: disable-error-code="import-not-found"

import statistics
import subprocess
import time
from collections.abc import Generator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import duckdb

from peers import command, report
from peers.bench import Bench, BenchError
from peers.cluster import Cluster, serving

MIB = 1 << 20
MEMORY = 64 * MIB
OVERHEAD = 512 * MIB
FLAGS = [f"--{name}={MEMORY}B" for name in ["query-memory", "cache-size", "job-memory"]]
# A row takes 104 bytes in memory.
ROWS = 10 * MEMORY // 104

SPILLING = {
    "sort": "SELECT ref FROM (SELECT * FROM t ORDER BY ref OFFSET 1) WHERE id + px + qty < 0 OR id = 7 LIMIT 2",
    "grouping": "SELECT count(*), sum(n) FROM (SELECT ref, max(id + px + qty) AS n FROM t GROUP BY ref)",
    "distinct counts": "SELECT count(DISTINCT ref), count(DISTINCT qty), sum(id + px) FROM t",
    "join": "SELECT count(*), sum(a.px * b.qty + a.id) FROM t a JOIN t b ON a.ref = b.ref",
    "window, many partitions": "SELECT max(ref), sum(n) FROM (SELECT ref, sum(px) OVER (PARTITION BY qty) + id AS n FROM t)",
    "window, one partition": "SELECT max(ref), sum(n) FROM (SELECT ref, max(px) OVER () + id + qty AS n FROM t)",
}
ENDLESS = {
    "cross join": "SELECT max(a.px + b.px + c.px) FROM s a, s b, s c",
    "join that matches nothing": "SELECT count(*) FROM s a JOIN s b ON md5(a.ref || b.ref) = ''",
    "sort": "SELECT * FROM s a, s b ORDER BY a.px + b.px",
    "grouping": "SELECT count(*) FROM (SELECT DISTINCT a.id, b.id FROM s a, s b)",
}
SMALL = {
    "a constant": "SELECT 1",
    "a grouping of 100,000 rows": "SELECT qty, sum(px) FROM s GROUP BY qty",
    "a join of 100,000 rows": "SELECT count(*) FROM s a JOIN s b ON a.ref = b.ref",
}


def run(bench: Bench) -> None:
    with bench.scratch() as folder:
        store, peer = folder / "store", duckdb.connect(config={"temp_directory": str(folder / "spills")})
        for name, rows in [("t", bench.scaled(ROWS)), ("s", bench.scaled(100_000))]:
            columns = "range AS id, range * 7919 % 100003 AS px, range % 500 AS qty, sha256(range::text) AS ref"
            peer.execute(f"COPY (SELECT {columns} FROM range({rows})) TO '{folder / name}.parquet'")
            peer.execute(f"CREATE VIEW {name} AS FROM '{folder / name}.parquet'")
            command.backsight(bench, store, "import", name, folder / f"{name}.parquet")
        spilling(bench, store, peer)
        stopping(bench, store)
        fairness(bench, store)


def spilling(bench: Bench, store: Path, peer: duckdb.DuckDBPyConnection) -> None:
    limit = 3 * MEMORY + OVERHEAD
    report.table("On ten times the memory", "Backsight", "Peak memory", "DuckDB", f"Within {report.size(limit)}")
    for work, sql in SPILLING.items():
        with serving(bench, store, flags=FLAGS) as node:
            started = time.perf_counter()
            ours = [tuple(row.values()) for row in node.db.sql(sql).to_dicts()]
            seconds, peak = time.perf_counter() - started, node.peak_bytes()
        peer.execute(f"SET memory_limit = '{MEMORY}B'")
        try:
            started = time.perf_counter()
            theirs = peer.execute(sql).fetchall()
            against = report.duration(time.perf_counter() - started)
        except duckdb.OutOfMemoryException:
            peer.execute("RESET memory_limit")
            theirs, against = peer.execute(sql).fetchall(), "out of memory"
        if ours != theirs:
            raise BenchError(f"{work}: {ours} is not {theirs}")
        report.row(work, report.duration(seconds), report.size(peak), against, report.verdict(peak <= limit))


@contextmanager
def running(bench: Bench, nodes: Cluster, queries: list[str]) -> Generator[None, None, None]:
    """Keeps some endless queries running, and at the end kills their clients."""
    with ExitStack() as stack:
        clients = []
        for sql in queries:
            words = [str(bench.binary), "sql", sql, "--server", nodes.addresses[0]]
            quiet = subprocess.DEVNULL
            clients.append(stack.enter_context(subprocess.Popen(words, env=command.environment(), stderr=quiet)))
            stack.callback(clients[-1].kill)
        time.sleep(2)
        yield
        if any(client.poll() is not None for client in clients):
            raise BenchError("an endless query has ended")


def seconds_until_idle(nodes: Cluster) -> float:
    def ticks() -> int:
        return sum(sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) for pid in nodes.pids)

    started = time.perf_counter()
    while True:
        seconds, before = time.perf_counter() - started, ticks()
        time.sleep(0.1)
        if ticks() - before <= 1 or seconds > 60:
            return seconds


def stopping(bench: Bench, store: Path) -> None:
    report.table("From a client's end until three nodes rest", "Time", "Within 1 s")
    with serving(bench, store, 3) as nodes:
        for work, sql in ENDLESS.items():
            with running(bench, nodes, [sql]):
                pass
            seconds = seconds_until_idle(nodes)
            report.row(work, report.duration(seconds), report.verdict(seconds <= 1))


def median_seconds(node: Cluster, sql: str, rounds: int) -> float:
    def seconds() -> float:
        started = time.perf_counter()
        node.db.sql(sql)
        return time.perf_counter() - started

    return statistics.median(seconds() for _ in range(rounds))


def fairness(bench: Bench, store: Path) -> None:
    report.table("A small query", "Alone", f"Beside {len(ENDLESS)} large ones", "Ratio", "At most 5x")
    with serving(bench, store, flags=["--query-memory=1GiB"]) as node:
        alone = {work: median_seconds(node, sql, 10 * bench.rounds) for work, sql in SMALL.items()}
        with running(bench, node, list(ENDLESS.values())):
            for work, sql in SMALL.items():
                beside = median_seconds(node, sql, 10 * bench.rounds)
                ratio = beside / alone[work]
                times = map(report.duration, [alone[work], beside])
                report.row(work, *times, f"{ratio:.1f}x", report.verdict(ratio <= 5))
