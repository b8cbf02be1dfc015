"""Runs one `backsight` command in a process of its own, with its time and peak memory."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from peers.bench import Bench, BenchError
from peers.race import Trial

METER = [sys.executable, "-I", "-S", str(Path(__file__).with_name("meter.py"))]


def environment() -> dict[str, str]:
    """Without the caller's settings, which could point a command at a real server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("BACKSIGHT_")}


def backsight(bench: Bench, store: Path, *arguments: str | Path) -> Trial:
    """Runs embedded, on `store`. The answer is the lines that it printed."""
    words = [str(word) for word in (bench.binary, *arguments, "--data", store)]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [*METER, *words], env=environment(), stdin=pipe, stdout=pipe, stderr=pipe, text=True, process_group=0
    ) as process:
        try:
            printed, complaints = process.communicate()
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    if process.returncode:
        raise BenchError(f"{' '.join(words):.500} ended with status {process.returncode}:\n{complaints}")
    *lines, measures = printed.splitlines()
    seconds, peak_bytes = measures.split()
    return Trial(float(seconds), lines, int(peak_bytes))
