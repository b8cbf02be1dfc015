"""A quick seed of the generated queries."""

from decimal import Decimal

from .judge import FAULTS, Verdict, are_same


def test_generated_queries_are_right_in_every_layout(judge):
    verdicts = list(judge.run(range(100)))
    assert [each for each in verdicts if each[2] in FAULTS | {Verdict.REFUSED}] == []
    assert sum(each[2] is Verdict.AGREED for each in verdicts) > 80


def test_the_judge_notices_a_different_answer(judge):
    judge.load(0)
    # Both other engines round a cast to an integer, and Backsight drops the fraction.
    assert judge.judge("SELECT CAST(1.75 AS INT)")[0] in FAULTS
    assert are_same([(1, None), (Decimal("0.5"), "a")], [(0.5, "a"), (1.0, None)], is_ordered=False)
    assert not are_same([(1,), (2,)], [(2,), (1,)], is_ordered=True)
    assert not are_same([(None,)], [(0,)], is_ordered=False)
    assert not are_same([(1,), (1,)], [(1,)], is_ordered=False)
