"""The ops of a plan. Each takes lots, groups those that it can, and passes on the rest as its residual.

A *lot* is a ledger row's amount, or the part of it that is still unmatched. Lots *net* if they have both signs and
their sum is within the tolerance, which is 0 by default.
"""

from collections.abc import Sequence
from typing import Any, Literal, NewType, TypeAlias

from backsight._json import given

Op = NewType("Op", dict[str, Any])
Col = NewType("Col", dict[str, Any])
RelTol = NewType("RelTol", dict[str, Any])
Tier = NewType("Tier", dict[str, Any])

Selector: TypeAlias = str | Col
"""A lane: one value for each row, read from the ledger or derived."""

Tolerance: TypeAlias = int | RelTol
"""Minor units, or a `rel_tol`."""

Condition: TypeAlias = Literal["token_shared", "amount_equal"]


def col(name: str) -> Col:
    """Refers to a lane. Passing the name alone does the same."""
    return Col({"col": name})


def rel_tol(bps: int, floor: int = 0) -> RelTol:
    """A tolerance in basis points of the smallest leg, but no less than `floor` minor units."""
    return RelTol({"bps": bps, "floor": floor})


def seq(*steps: Op) -> Op:
    """Gives each step the residual of the one before."""
    return _op("seq", steps=list(steps))


def partition(by: Selector, inner: Op) -> Op:
    """Runs `inner` apart for each value of `by`. The parts are spread over the nodes."""
    return _op("partition", by=by, inner=inner)


def branch(pred: Selector, and_then: Op, or_else: Op) -> Op:
    """Sends lots to `or_else` if `pred` is zero, false or null, and otherwise to `and_then`."""
    return _op("branch", pred=pred, and_then=and_then, or_else=or_else)


def fixed_point(inner: Op, *, max: int | None = None) -> Op:
    """Runs `inner` on its own residual until it finds no more, at most `max` times (default 16)."""
    return _op("fixed_point", inner=inner, max=max)


def label(tag: str, inner: Op) -> Op:
    """Gives `inner`'s groups their reason."""
    return _op("label", tag=tag, inner=inner)


def agg_net(key: Selector, tol: Tolerance | None = None, *, distinct: Selector | None = None) -> Op:
    """Groups all the lots of a key, if they net. With `distinct`, they must also differ in that lane."""
    return _op("agg_net", key=key, tol=tol, distinct=distinct)


def exact() -> Op:
    """Pairs lots of equal size and opposite sign, earliest first."""
    return _op("exact")


def signal(signals: Selector, tol: Tolerance | None = None, *, cap: int | None = None) -> Op:
    """Groups lots that share a token and net, rarest token first. Ignores a token on over `cap` lots (default 256)."""
    return _op("signal", signals=signals, tol=tol, cap=cap)


def running_zero(order: Selector, tol: Tolerance | None = None) -> Op:
    """Goes through the lots by `order`, and ends a group each time the running balance nets."""
    return _op("running_zero", order=order, tol=tol)


def windowed(order: Selector, width: int, inner: Op) -> Op:
    """Runs `inner` on one band of `order` after another, each with the leftovers from up to `width` before it."""
    return _op("windowed", order=order, width=width, inner=inner)


def pivot(amount: Selector, inner: Op) -> Op:
    """Runs `inner` on another lane's amounts, such as the transaction currency's, and converts the groups back."""
    return _op("pivot", amount=amount, inner=inner)


def flow(
    day: Selector,
    tokens: Selector | None = None,
    *,
    window: int | None = None,
    penalty: float | None = None,
    cap: int | None = None,
    tiers: Sequence[Tier] | None = None,
) -> Op:
    """Offsets positive lots against negative ones at the least total cost, and splits lots where that is cheaper.

    Args:
        day: The lane of dates.
        tokens: The lane of references.
        window: Two lots are candidates if they are at most this many days apart (default 92), or share a token.
        penalty: The cost of each unit that is left open (default 1000).
        cap: A token that more lots have (default 256) is ignored.
        tiers: A pair's cost comes from the first tier that it meets. A pair that meets none is not matched.
    """
    cost = None if tiers is None else {"tiers": list(tiers)}
    return _op("flow", day=day, tokens=tokens, window=window, penalty=penalty, cap=cap, cost=cost)


def tier(
    *when: Condition,
    base: float,
    day_slope: float | None = None,
    max_day: int | None = None,
    amount_bps: int | None = None,
) -> Tier:
    """A cost for `flow`: `base` a unit, and `day_slope` more for each day between two lots.

    It is for pairs that meet all of `when` and are at most `max_day` apart. `amount_bps` loosens `amount_equal`.
    """
    return Tier(given(when=list(when), base=base, day_slope=day_slope, max_day=max_day, amount_bps=amount_bps))


def soak_small(
    origin: str, *, by: Selector | None = None, max_abs: int | None = None, max_bps: int | None = None
) -> Op:
    """Writes off lots of at most `max_abs` minor units, or `max_bps` of their row. See `soak_all`."""
    return _op("soak_small", origin=origin, by=by, max_abs=max_abs, max_bps=max_bps)


def soak_all(origin: str, *, by: Selector | None = None) -> Op:
    """Writes off every lot under `origin`, as a group for each value of `by`, or else one for each lot."""
    return _op("soak_all", origin=origin, by=by)


def _op(op: str, **fields: object) -> Op:
    return Op(given(op=op, **fields))
