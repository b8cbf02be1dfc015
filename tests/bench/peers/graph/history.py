"""Generates the graph: acyclic, with ten edges a node, a tenth of which are deleted again, over 100 commits."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from peers.bench import Bench

FULL_NODES = 1_000_000
COMMITS = 100
EDGE_TYPES = 4


class Question(NamedTuple):
    start: str
    snapshot: int


@dataclass(frozen=True)
class History:
    file: Path
    """Load rows: `commit, op, from, type, to`, in no order within a commit."""
    versions: int
    questions: list[Question]

    def question(self, number: int) -> Question:
        return self.questions[number % len(self.questions)]


def generate(bench: Bench, nodes: int) -> History:
    file = bench.dataset(f"graph-{nodes}", lambda folder: _write(bench, nodes, folder)) / "history.parquet"
    versions = pl.scan_parquet(file).select(pl.len()).collect().item()
    # A start has an edge by the snapshots that are asked about, and most of the graph lies downstream of it.
    starts = pl.read_parquet(file.with_name("starts.parquet"))["name"]
    snapshots = bench.random(1).integers(60, 90, len(starts)).tolist()
    return History(file, versions, [Question(*pair) for pair in zip(starts, snapshots, strict=True)])


def node_names(nodes: int) -> pl.Series:
    """In topological order, which their own order does not give away."""
    return pl.Series("name", [f"item/{(node * 0x2C9277B5 + 0x5BD1E995) & 0xFFFFFFFF:08x}" for node in range(nodes)])


def _write(bench: Bench, nodes: int, folder: Path) -> None:
    random, names = bench.random(0, nodes), node_names(nodes)
    edges = _edges(random, nodes)
    puts = edges.with_columns(commit=random.integers(1, COMMITS + 1, edges.height), op=pl.lit("put"))
    doomed = puts.filter(pl.col("commit") < COMMITS).head(edges.height // 10)
    later = random.integers(doomed["commit"].to_numpy() + 1, COMMITS + 1)
    rows = pl.concat([puts, doomed.with_columns(commit=later, op=pl.lit("delete"))]).sort("commit", maintain_order=True)
    ends = {end: names.gather(rows[end]) for end in ("from", "to")}
    rows.with_columns(**ends).select("commit", "op", "from", "type", "to").write_parquet(folder / "history.parquet")

    lasting = puts.slice(edges.height // 5).filter(pl.col("commit") < 60, pl.col("from") < nodes // 20)
    names.gather(lasting["from"].unique(maintain_order=True).head(1000)).to_frame().write_parquet(
        folder / "starts.parquet"
    )


def _edges(random: np.random.Generator, nodes: int) -> pl.DataFrame:
    """Most edges span a few thousandths of the topological order, and a few span much of it."""
    wanted = 10 * nodes
    drawn = wanted + wanted // 20
    source = random.integers(0, nodes - 1, drawn)
    span = random.lognormal(np.log(max(nodes / 500, 20)), 1.8, drawn).astype(np.int64)
    target = source + 1 + span % (nodes - 1 - source)
    edges = pl.DataFrame({"from": source, "type": random.integers(1, EDGE_TYPES + 1, drawn), "to": target})
    return edges.unique(maintain_order=True).head(wanted)
