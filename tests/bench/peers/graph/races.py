"""`graph`: 1M nodes and 11M versions of edges."""

import shutil
import time
from functools import partial
from pathlib import Path

import duckdb

from peers import plans, report
from peers.bench import Bench
from peers.cluster import Cluster, can_pin, serving
from peers.graph import in_backsight, in_duckdb, in_ladybug, trickle
from peers.graph.history import COMMITS, FULL_NODES, History, generate
from peers.race import BACKSIGHT, Contender, Score, Trial, agree, race
from peers.report import GIB

TRAVERSALS = {"2 hops": 2, "5 hops": 5, "every hop": None}
COUNT = "count by type"


def run(bench: Bench) -> None:
    history = generate(bench, bench.scaled(FULL_NODES))
    report.goals()
    with bench.scratch() as folder:
        store, duckdb_file = folder / "store", folder / "graph.duckdb"
        _load(bench, history, store, duckdb_file)
        _cold(bench, history, store)
        with serving(bench, store) as node:
            _against_peers(bench, history, node, duckdb_file)
            report.memory("a warm node's resident memory", node.resident_bytes(), 1.5 * GIB)
            _three_nodes(bench, history, store, node)
            if can_pin(2):
                _pinned(bench, history, store)
            else:
                report.skipped("two nodes with a core each", "needs 2 cores")
            _beside_commits(bench, history, node)


def _load(bench: Bench, history: History, store: Path, duckdb_file: Path) -> None:
    def ours(_: int) -> Trial:
        shutil.rmtree(store, ignore_errors=True)
        return in_backsight.load(bench, history, store)

    def theirs(_: int) -> Trial:
        duckdb_file.unlink(missing_ok=True)
        return in_duckdb.load(history, duckdb_file)

    work = f"load {history.versions:,} versions in {COMMITS} commits"
    scores = race(work, {"DuckDB": theirs, BACKSIGHT: ours}, bench.rounds)
    report.versus(work, scores, 1)
    report.memory("the loader's peak memory", scores[BACKSIGHT].peak_bytes, 2 * GIB)


def _cold(bench: Bench, history: History, store: Path) -> None:
    questions = map(history.question, range(3 * bench.rounds))
    firsts = [in_backsight.ask_cold(bench, store, plans.reach(start, 2), snapshot) for start, snapshot in questions]
    scans = [in_backsight.ask_cold(bench, store, plans.full_scan(), COMMITS) for _ in range(bench.rounds)]
    report.cost("first 2 hops, cold and embedded", Score.of(firsts), "a full scan", Score.of(scans), 0.1)


def _against_peers(bench: Bench, history: History, node: Cluster, duckdb_file: Path) -> None:
    with duckdb.connect(duckdb_file) as duck, in_ladybug.copy_of(duck, duckdb_file.parent) as lady:

        def walkers(hops: int | None) -> dict[str, Contender]:
            return {
                "DuckDB": lambda number: in_duckdb.reach(duck, history.question(number), hops),
                "Ladybug": lambda number: in_ladybug.reach(lady, history.question(number), hops),
                BACKSIGHT: in_backsight.reach(node, history, hops),
            }

        counters: dict[str, Contender] = {
            "DuckDB": lambda number: in_duckdb.count_by_type(duck, history.question(number).snapshot),
            "Ladybug": lambda number: in_ladybug.count_by_type(lady, history.question(number).snapshot),
            BACKSIGHT: in_backsight.count_by_type(node, history),
        }
        # The longest walk comes first, since it warms every contender's cache for the rest.
        report.versus("every hop", race("every hop", walkers(None), bench.rounds, warm_ups=1), 3)
        report.versus("5 hops", race("5 hops", walkers(5), 7 * bench.rounds, warm_ups=3), 3)
        report.versus("2 hops", race("2 hops", walkers(2), 15 * bench.rounds, warm_ups=5), 1)
        report.versus(COUNT, race(COUNT, counters, 5 * bench.rounds, warm_ups=2), 4)


def _three_nodes(bench: Bench, history: History, store: Path, node: Cluster) -> None:
    work = "every hop, on three nodes"
    with serving(bench, store, 3) as three:
        walkers = {"one": in_backsight.reach(node, history, None), "three": in_backsight.reach(three, history, None)}
        scores = race(work, walkers, 2 * bench.rounds, warm_ups=2)
    report.cost(work, scores["three"], "one node", scores["one"], 2)


def _pinned(bench: Bench, history: History, store: Path) -> None:
    work = f"{COUNT}, on two nodes with a core each"
    with serving(bench, store, 2, pinned=True) as two, serving(bench, store, 1, pinned=True) as one:
        counters = {"one": in_backsight.count_by_type(one, history), "two": in_backsight.count_by_type(two, history)}
        scores = race(work, counters, 10 * bench.rounds, warm_ups=3)
    report.speedup(work, scores["two"], "one node on one core", scores["one"], 1.6)


def _beside_commits(bench: Bench, history: History, node: Cluster) -> None:
    """This adds to the store, so it comes last."""
    laps = {
        f"{name} at {'the newest' if newest else 'a past'} snapshot": partial(trickle.lap, node, history, hops, newest)
        for newest in (False, True)
        for name, hops in TRAVERSALS.items()
    }
    quiet = {work: [lap() for _ in range(bench.rounds)] for work, lap in laps.items()}
    with trickle.commits_arriving(node, history) as landed:
        for work, lap in laps.items():
            started = time.monotonic()
            busy = [lap() for _ in range(bench.rounds)]
            rate = sum(moment > started for moment in landed) / (time.monotonic() - started)
            for trial in busy:
                agree(work, {"quiet": quiet[work][0].answer, "beside commits": trial.answer})
            report.cost(f"{work}, with {rate:.0f} commits a second", Score.of(busy), "none", Score.of(quiet[work]), 1.5)
