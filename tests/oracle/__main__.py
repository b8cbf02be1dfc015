"""The long run: `python -m tests.oracle BINARY FIRST COUNT`. It prints each fault and each refusal, and then a tally."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from .judge import FAULTS, Verdict, started


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.oracle", description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("first", type=int, help="the number of the first query")
    parser.add_argument("count", type=int)
    given = parser.parse_args()
    tally = Counter[Verdict]()
    try:
        with started(given.binary.resolve()) as judge:
            for number, sql, verdict, details in judge.run(range(given.first, given.first + given.count)):
                tally[verdict] += 1
                if verdict in FAULTS or verdict is Verdict.REFUSED:
                    print(f"== {number} {verdict.value}\n{sql}\n{details}\n", flush=True)
    finally:
        for verdict in Verdict:
            print(f"{tally[verdict]:7} {verdict.value}")
    return int(any(tally[fault] for fault in FAULTS))


sys.exit(main())
