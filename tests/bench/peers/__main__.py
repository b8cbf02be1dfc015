"""Races Backsight against its peers, checks that the answers agree, and prints the medians as Markdown.

Data is generated under TMPDIR, takes up to 10 GB at full scale, and is removed at the end. The exit status is 1 if
answers differ or a command fails. A missed goal is printed as MISSED, and does not change it.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from peers import growth, isolation, report, scaling
from peers.bench import Bench, BenchError
from peers.graph import races as graph
from peers.netting import races as netting
from peers.oppset import races as oppset
from peers.pack import races as pack

BENCHMARKS: dict[str, Callable[[Bench], None]] = {
    "graph": graph.run,
    "pack": pack.run,
    "oppset": oppset.run,
    "netting": netting.run,
    "growth": growth.run,
    "scaling": scaling.run,
    "isolation": isolation.run,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, metavar="S", help="multiplies each size; goals are for 1")
    parser.add_argument("--bin", type=Path, metavar="PATH", help="the binary (default: build the release binary)")
    parser.add_argument(
        "--rounds",
        type=int,
        default=3,
        metavar="N",
        help="rounds of each race (default: 3); short queries get a multiple, and the largest jobs of growth a third",
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="of the data and the questions (default: 1)")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(BENCHMARKS)}")
    if not (arguments.scale > 0 and arguments.rounds > 0 and arguments.seed >= 0):
        parser.error("--scale and --rounds must be above 0, and --seed at least 0")
    if arguments.bin and not arguments.bin.is_file():
        parser.error(f"there is no file {arguments.bin}")
    return arguments


def build() -> Path:
    command = ["cargo", "build", "--release", "--locked", "--bin=backsight", "--message-format=json-render-diagnostics"]
    built = subprocess.run(command, cwd=Path(__file__).parents[3], stdout=subprocess.PIPE, check=False)
    if built.returncode:
        raise BenchError("the build failed")
    messages = map(json.loads, built.stdout.splitlines())
    return next(Path(message["executable"]) for message in messages if message.get("executable"))


def main() -> None:
    arguments = parse_arguments()
    binary = arguments.bin.resolve() if arguments.bin else build()
    # Unwinding is what stops the nodes and removes the data.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="backsight-bench-") as folder:
        bench = Bench(binary, Path(folder), arguments.scale, arguments.rounds, arguments.seed)
        report.setting(bench)
        for name in arguments.names or BENCHMARKS:
            started = time.monotonic()
            print(f"\n## {name}", flush=True)
            BENCHMARKS[name](bench)
            print(f"\n`{name}` took {time.monotonic() - started:.0f} s.", flush=True)


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"FAILED: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
