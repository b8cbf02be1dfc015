"""The columns of a plan. Each reads the ledger into a lane called `name`, which ops refer to.

The ledger's column is found by `ci`, its position from 0; or else by `header`; or else by `name`.
"""

from collections.abc import Sequence
from typing import Any, NewType

from backsight._json import given

Column = NewType("Column", dict[str, Any])
Sign = NewType("Sign", dict[str, Any])


def amount(
    name: str,
    *,
    header: str | None = None,
    ci: int | None = None,
    scale: int | None = None,
    debit: str | None = None,
    credit: str | None = None,
    sign: Sign | None = None,
) -> Column:
    """Money, read exactly as minor units with `scale` decimals (default 2).

    `debit` and `credit` name two columns, whose difference it is. Or `sign` takes its sign from another column.
    """
    return _column(name, "amount", header=header, ci=ci, scale=scale, debit=debit, credit=credit, sign=sign)


def sign(header: str, *, negative: str | Sequence[str]) -> Sign:
    """Makes an amount negative where the column `header` has one of these values."""
    return Sign({"header": header, "negative": [negative] if isinstance(negative, str) else list(negative)})


def number(name: str, *, header: str | None = None, ci: int | None = None) -> Column:
    """An integer."""
    return _column(name, "number", header=header, ci=ci)


def date(name: str, *, header: str | None = None, ci: int | None = None) -> Column:
    """A date, which ops see as a count of days."""
    return _column(name, "date", header=header, ci=ci)


def key(name: str, *, header: str | None = None, ci: int | None = None) -> Column:
    """Text that is only compared for equality, after trimming. A blank matches nothing."""
    return _column(name, "key", header=header, ci=ci)


def text(name: str, *, header: str | None = None, ci: int | None = None, pattern: str | None = None) -> Column:
    """Free text, from which tokens such as invoice numbers are taken. `pattern`, a regular expression, says which."""
    return _column(name, "text", header=header, ci=ci, pattern=pattern)


def display(name: str, *, header: str | None = None, ci: int | None = None) -> Column:
    """A column that is only shown in the reports."""
    return _column(name, "display", header=header, ci=ci)


def _column(name: str, kind: str, **fields: object) -> Column:
    return Column(given(name=name, kind=kind, **fields))
