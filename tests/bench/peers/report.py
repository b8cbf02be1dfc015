"""Prints figures as the rows of Markdown tables, each as soon as it is known."""

import os
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from peers.bench import Bench
from peers.race import BACKSIGHT, Score

GIB = 1 << 30


def setting(bench: Bench) -> None:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    peers = ", ".join(f"{name} {version(name)}" for name in ("duckdb", "ladybug", "ortools", "polars"))
    print(f"Scale {bench.scale:g}, seed {bench.seed}, rounds {bench.rounds}, on {cores} with {size(memory)}. {peers}.")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    print("|---" * len(headings) + "|", flush=True)


def goals() -> None:
    """Opens the table that `versus`, `speedup`, `cost` and `memory` fill."""
    table("Work", "Backsight", "Against", "Ratio", "Goal", "Verdict")


def versus(work: str, scores: Mapping[str, Score], goal: float) -> None:
    """The ratio is to the fastest peer, which is named first."""
    peers = sorted((score.seconds, name) for name, score in scores.items() if name != BACKSIGHT)
    ours = scores[BACKSIGHT].seconds
    against, ratio = ", ".join(f"{name} {duration(seconds)}" for seconds, name in peers), peers[0][0] / ours
    row(work, duration(ours), against, f"{ratio:.2f}x as fast", f"at least {goal:g}x", verdict(ratio >= goal))


def speedup(work: str, score: Score, base_name: str, base: Score, goal: float) -> None:
    versus(work, {BACKSIGHT: score, base_name: base}, goal)


def cost(work: str, score: Score, base_name: str, base: Score, limit: float) -> None:
    against, ratio = f"{base_name} {duration(base.seconds)}", score.seconds / base.seconds
    row(work, duration(score.seconds), against, f"{ratio:.2f}x as long", f"at most {limit:g}x", verdict(ratio <= limit))


def memory(work: str, used: float, limit: float) -> None:
    row(work, size(used), "", f"{used / limit:.2f} of the limit", f"at most {size(limit)}", verdict(used <= limit))


def skipped(work: str, reason: str) -> None:
    row(work, "", "", "", "", f"not run: {reason}")


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.2f} s"
    return f"{seconds * 1000:.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f} ms"


def size(count: float) -> str:
    for unit, name in ((GIB, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")):
        if count >= unit:
            return f"{count / unit:.{2 if count < 10 * unit else 0}f} {name}"
    return f"{count:.0f} B"
