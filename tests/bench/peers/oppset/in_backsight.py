"""The oppset job, on an embedded store."""

from pathlib import Path

from peers.bench import Bench
from peers.command import backsight
from peers.oppset.days import Days
from peers.race import Trial


def index(bench: Bench, days: Days, store: Path, *flags: str | Path) -> Trial:
    """The store must be new, or it answers with an earlier round's result."""
    return backsight(bench, store, "oppset", "index", "--oppsets", *days.oppsets, "--orders", *days.orders, *flags)
