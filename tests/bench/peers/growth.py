"""`growth`: Backsight alone, at one size and at ten times it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

from peers import report
from peers.bench import Bench
from peers.cluster import serving
from peers.command import backsight
from peers.graph import history
from peers.graph import in_backsight as graph
from peers.netting import in_backsight as netting
from peers.netting import ledger
from peers.oppset import days
from peers.oppset import in_backsight as oppset
from peers.race import BACKSIGHT, Contender, Score, Trial, agree, race
from peers.report import GIB

# Ten times the work, and room for a sort's logarithm and for outgrowing the processor's caches.
MOST_GROWTH = 13


def run(bench: Bench) -> None:
    report.table("Work", "Sizes", "Times", "Ratio", "Peak memory", "Ratio", "Goal", "Verdict")
    _graph(bench)
    _oppset(bench)
    _netting(bench)


def _graph(bench: Bench) -> None:
    nodes = bench.scaled(history.FULL_NODES, least=1_000)
    small, large = _graph_at(bench, nodes // 10, bench.rounds), _graph_at(bench, nodes, _few_rounds(bench))
    for work in small:
        _row(work, f"{nodes // 10:,} and {nodes:,} nodes", small[work], large[work])


def _graph_at(bench: Bench, nodes: int, loads: int) -> dict[str, Score]:
    """A query's memory is the peak of a node that has answered only that kind."""
    drawn = history.generate(bench, nodes)
    with bench.scratch() as folder:
        trials = [graph.load(bench, drawn, folder / f"store-{number}") for number in range(loads)]
        agree("the load", {"generated": drawn.versions, "loaded": trials[0].answer})
        scores = {"graph load": Score.of(trials)}
        for work in ("count by type", "every hop"):
            with serving(bench, folder / "store-0") as node:
                ask = graph.reach(node, drawn, None) if work == "every hop" else graph.count_by_type(node, drawn)
                scores[work] = replace(_alone(work, ask, 3 * bench.rounds, warm_ups=2), peak_bytes=node.peak_bytes())
    return scores


def _oppset(bench: Bench) -> None:
    def index(inputs: days.Days, column: str, expected: int, rounds: int) -> Score:
        def trial(_: int) -> Trial:
            with bench.scratch() as folder:
                indexed = oppset.index(bench, inputs, folder / "store", "--name", "built")
                total = f"SELECT sum({column}) AS total FROM built_batch_oppset_index"
                found = backsight(bench, folder / "store", "sql", total, "--format", "csv").answer
            agree(f"the sum of {column}", {"generated": ["total", str(expected)], "indexed": found})
            return indexed

        return _alone("oppset", trial, rounds)

    few, many = days.generate(bench), days.generate(bench, 10 * days.FULL_DAYS)
    small, large = index(few, "n_rows", few.rows, bench.rounds), index(many, "n_rows", many.rows, _few_rounds(bench))
    _row("oppset index", f"{len(few.oppsets)} and {len(many.oppsets)} batches", small, large, most_bytes=1.5 * GIB)

    length = bench.scaled(200_000)
    small, large = (index(days.chain(bench, size), "n_orders", size, bench.rounds) for size in (length, 10 * length))
    _row("oppset index of one chain", f"{length:,} and {10 * length:,} orders", small, large)


def _netting(bench: Bench) -> None:
    def net(root: Mapping[str, object], rows: int, _: int) -> Trial:
        with bench.scratch() as folder:
            trial = netting.net(bench, ledger.generate(bench, rows), root, folder)
            agree("the rows of the ledger", {"generated": rows, "netted": netting.summary(folder, "rows")})
        return trial

    cascade, flow = bench.scaled(ledger.FULL_CASCADE_ROWS), bench.scaled(ledger.FULL_FLOW_ROWS)
    for work, root, rounds_at in (
        ("netting cascade", netting.CASCADE, {cascade // 10: bench.rounds, cascade: bench.rounds}),
        ("netting flow", netting.FLOW, {flow // 10: bench.rounds, flow: bench.rounds, 10 * flow: _few_rounds(bench)}),
    ):
        scores = ((rows, _alone(work, partial(net, root, rows), rounds)) for rows, rounds in rounds_at.items())
        for (fewer, small), (more, large) in pairwise(scores):
            _row(work, f"{fewer:,} and {more:,} rows", small, large)


def _few_rounds(bench: Bench) -> int:
    return math.ceil(bench.rounds / 3)


def _alone(work: str, contender: Contender, rounds: int, warm_ups: int = 0) -> Score:
    return race(work, {BACKSIGHT: contender}, rounds, warm_ups)[BACKSIGHT]


def _row(work: str, sizes: str, small: Score, large: Score, most_bytes: float = math.inf) -> None:
    slower, bigger = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    report.row(
        work,
        sizes,
        f"{report.duration(small.seconds)} and {report.duration(large.seconds)}",
        f"{slower:.1f}x",
        f"{report.size(small.peak_bytes)} and {report.size(large.peak_bytes)}",
        f"{bigger:.1f}x",
        f"at most {MOST_GROWTH}x" + (f", in {report.size(most_bytes)}" if math.isfinite(most_bytes) else ""),
        report.verdict(max(slower, bigger) <= MOST_GROWTH and large.peak_bytes <= most_bytes),
    )
