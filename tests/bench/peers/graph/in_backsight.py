"""The graph in Backsight, as contenders."""

import json
from pathlib import Path

from peers import plans
from peers.bench import Bench
from peers.cluster import Cluster
from peers.command import backsight
from peers.graph.history import History
from peers.race import Contender, Trial


def load(bench: Bench, history: History, store: Path) -> Trial:
    """Compaction is on the clock, as a peer's sort and checkpoint are. The answer is the number of versions."""
    steps = [backsight(bench, store, "load", history.file, "--commit-by", "commit"), backsight(bench, store, "compact")]
    status = store.with_suffix(".status.jsonl")
    backsight(bench, store, "status", "--output", status)
    versions = sum(json.loads(shard)["edge_versions"] for shard in status.read_text().splitlines())
    return Trial(sum(step.seconds for step in steps), versions, max(step.peak_bytes for step in steps))


def reach(cluster: Cluster, history: History, hops: int | None) -> Contender:
    def ask(number: int) -> Trial:
        start, snapshot = history.question(number)
        return cluster.ask(plans.reach(start, hops), snapshot)

    return ask


def count_by_type(cluster: Cluster, history: History) -> Contender:
    return lambda number: cluster.ask(plans.count_by_type(), history.question(number).snapshot)


def ask_cold(bench: Bench, store: Path, plan: plans.Plan, snapshot: int) -> Trial:
    """From the start of a process to its end. The store's files may be in the system's page cache."""
    file = store.with_suffix(".plan.json")
    file.write_text(json.dumps(plan))
    return backsight(bench, store, "plan", file, "--snapshot", str(snapshot), "--format", "csv")
