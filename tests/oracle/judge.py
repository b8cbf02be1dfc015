"""Runs each query in every way, and gives a verdict on it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Any

import pyarrow as pa

from . import engines, tables
from .engines import Backsight, DuckDB, Failed, PostgreSQL, Refused, Rows
from .queries import Generator

# How many queries are asked of one set of tables.
ROUND = 500


class Verdict(Enum):
    AGREED = "agrees with DuckDB"
    SETTLED = "agrees with PostgreSQL, where DuckDB differs or refuses"
    UNOPTIMIZED = "agrees with DuckDB once its optimizer is off"
    TIED = "rests on natural order, and is the same in every layout"
    UNCHECKED = "is the same in every layout, and no other engine answers"
    REFUSED = "is refused"
    DISPUTED = "differs from DuckDB, and PostgreSQL cannot settle it"
    WRONG = "is wrong"
    UNEQUAL = "differs between layouts"
    INTERNAL = "ends in an internal error"


FAULTS = {Verdict.DISPUTED, Verdict.WRONG, Verdict.UNEQUAL, Verdict.INTERNAL}


def canonical(value: Any) -> tuple[int, Any]:
    """A value in a form that sorts, and in which numbers of all types are floats."""
    if value is None:
        return (0, 0)
    if isinstance(value, int | float | Decimal):
        return (2, 0) if math.isnan(value) else (1, float(value))
    return (1, value)


def are_same(ours: Rows, theirs: Rows, is_ordered: bool) -> bool:
    def is_same(one: tuple[int, Any], other: tuple[int, Any]) -> bool:
        are_numbers = isinstance(one[1], float) and isinstance(other[1], float)
        return math.isclose(one[1], other[1], rel_tol=1e-9, abs_tol=1e-9) if are_numbers else one == other

    def rounded(row: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
        return [(rank, round(value, 6) if isinstance(value, float) else value) for rank, value in row]

    left, right = ([[canonical(value) for value in row] for row in rows] for rows in (ours, theirs))
    if not is_ordered:
        left, right = sorted(left, key=rounded), sorted(right, key=rounded)
    return len(left) == len(right) and all(all(map(is_same, *rows)) for rows in zip(left, right, strict=True))


@dataclass
class Judge:
    one: Backsight
    three: Backsight
    # Another node of the three. It has so little memory that it runs every query out of core.
    small: Backsight
    duckdb: DuckDB
    postgresql: PostgreSQL | None

    def load(self, seed: int) -> None:
        self.duckdb = DuckDB()
        every: list[Backsight | DuckDB | PostgreSQL | None] = [self.one, self.three, self.duckdb, self.postgresql]
        for statement in tables.statements(seed):
            for engine in every:
                if engine:
                    engine.ask(statement)

    def in_every_layout(self, sql: str) -> pa.Table | tuple[Verdict, str]:
        """Backsight's one answer, or else what went wrong."""
        answers: dict[str, pa.Table | Refused] = {}
        for layout, node, optimized in [
            ("one node", self.one, True),
            ("three", self.three, True) if len(sql) % 3 else ("three, out of core", self.small, True),
            ("no optimizer", self.one, False),
        ]:
            try:
                answers[layout] = node.ask(sql, optimized)
            except Refused as refusal:
                answers[layout] = refusal
            except Failed as failure:
                return Verdict.INTERNAL, f"{layout}: {failure}"
        first = answers["one node"]
        if all(isinstance(answer, Refused) for answer in answers.values()):
            return Verdict.REFUSED, str(first)
        # Text tells apart what equality would not, such as the two zeros.
        texts = {
            layout: str(answer if isinstance(answer, Refused) else (answer.schema.types, answer.to_pylist()))
            for layout, answer in answers.items()
        }
        if isinstance(first, Refused) or len(set(texts.values())) > 1:
            return Verdict.UNEQUAL, "\n".join(f"{layout}: {text}" for layout, text in texts.items())
        return first

    def judge(self, sql: str, is_ordered: bool = False, leaves_ties: bool = False) -> tuple[Verdict, str]:
        answer = self.in_every_layout(sql)
        if isinstance(answer, tuple):
            return answer
        if leaves_ties:
            return Verdict.TIED, ""
        ours = engines.rows_of(answer)
        others: list[tuple[Verdict, Callable[[str], Rows]]] = [(Verdict.AGREED, self.duckdb.ask)]
        others += [(Verdict.SETTLED, self.postgresql.ask)] if self.postgresql else []
        others += [(Verdict.UNOPTIMIZED, lambda sql: self.duckdb.ask(sql, optimized=False))]
        differing = []
        for verdict, ask in others:
            try:
                theirs = ask(sql)
            except Refused:
                continue
            if are_same(ours, theirs, is_ordered):
                return verdict, ""
            differing.append(f"theirs: {theirs}")
            if verdict is Verdict.SETTLED:
                return Verdict.WRONG, f"ours: {ours}\nPostgreSQL's: {theirs}"
        return (Verdict.DISPUTED, f"ours: {ours}\n{differing[0]}") if differing else (Verdict.UNCHECKED, "")

    def run(self, numbers: range) -> Iterator[tuple[int, str, Verdict, str]]:
        """Judges the queries of some numbers. A query's number decides its text and its tables."""
        for number in numbers:
            if number == numbers.start or number % ROUND == 0:
                self.load(number // ROUND)
            generator = Generator(str(number))
            query = generator.statement()
            yield number, query.sql, *self.judge(query.sql, query.is_ordered, generator.leaves_ties)


@contextmanager
def started(binary: Path) -> Iterator[Judge]:
    with (
        engines.backsight(binary, ["4GiB"]) as [one],
        engines.backsight(binary, ["8MiB", "4GiB", "4GiB"]) as [small, _, three],
        engines.postgresql() as postgresql,
    ):
        yield Judge(one, three, small, DuckDB(), postgresql)
