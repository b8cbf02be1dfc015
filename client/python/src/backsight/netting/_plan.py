"""A whole plan."""

from collections.abc import Mapping, Sequence
from typing import Any, NewType

from backsight._json import given
from backsight.netting._columns import Column
from backsight.netting._ops import Op

Plan = NewType("Plan", dict[str, Any])


def plan(primary: str, root: Op, *, columns: Sequence[Column], derive: Mapping[str, str] | None = None) -> Plan:
    """A plan, which `json.dump` turns into a file for `backsight net --plan`.

    Args:
        primary: The amount that is netted. Each row's allocations sum to it.
        root: The op that gets every row.
        columns: The lanes that are read from the ledger.
        derive: More lanes, each a SQL expression over `columns` and the lanes before it.
    """
    derived = [{"name": name, "value": value} for name, value in derive.items()] if derive else None
    return Plan(given(columns=list(columns), derive=derived, primary=primary, root=root))
