import math
from types import SimpleNamespace

import numpy as np
import pytest

from cvxdag import metrics

CHAIN = np.array([[0, 0.3, 0, 0], [0, 0, 0.4, 0], [0, 0, 0, 1.2], [0, 0, 0, 0]])
# One edge right, one reversed, one missing and two extra.
GUESS = np.array([[0, -0.3, 0.05, 1], [0, 0, 0, 0], [0, 0.4, 0, 0], [0, 0, 0, 0]])
EMPTY = np.zeros((4, 4))


def test_a_worked_example():
    assert metrics.precision(GUESS, CHAIN) == pytest.approx(1 / 4)
    assert metrics.recall(GUESS, CHAIN) == pytest.approx(1 / 3)
    assert metrics.f1(GUESS, CHAIN) == pytest.approx(2 / 7)
    assert metrics.shd(GUESS, CHAIN) == 4
    miss = 0.6**2 + 0.05**2 + 1 + 2 * 0.4**2 + 1.2**2
    assert metrics.normalized_error(GUESS, CHAIN) == pytest.approx(miss / 1.3**2)


def test_the_threshold_cuts_both_graphs():
    assert metrics.shd(GUESS, CHAIN, 0.05) == 3
    assert metrics.recall(CHAIN * (CHAIN > 1), CHAIN, 0.5) == 1


def test_a_lagged_edge_cannot_be_reversed():
    assert metrics.shd(CHAIN.T, CHAIN) == 3
    assert metrics.shd(CHAIN.T[None], CHAIN[None]) == 6


def test_empty_graphs():
    assert (metrics.f1(EMPTY, EMPTY), metrics.normalized_error(EMPTY, EMPTY)) == (1, 0)
    assert (metrics.f1(EMPTY, CHAIN), metrics.normalized_error(EMPTY, CHAIN)) == (0, 1)
    assert (metrics.f1(CHAIN, EMPTY), metrics.normalized_error(CHAIN, EMPTY)) == (0, math.inf)


@pytest.mark.parametrize("seed", range(10))
def test_scores_agree_with_counting_sets_of_edges(seed):
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(8) for _ in range(2)]
    found, real = (np.triu(rng.random((8, 8)) < 0.6, 1)[np.ix_(o, o)] for o in orders)
    ours, theirs = (set(zip(*matrix.nonzero(), strict=True)) for matrix in (found, real))
    assert metrics.precision(found, real) == len(ours & theirs) / len(ours)
    assert metrics.recall(found, real) == len(ours & theirs) / len(theirs)
    assert metrics.shd(found, real) == len({frozenset(edge) for edge in ours ^ theirs})


def test_compare_counts_absent_lags_as_zero():
    short = SimpleNamespace(W=GUESS, A=CHAIN[None])
    long = SimpleNamespace(W=CHAIN, A=np.array([CHAIN, CHAIN]))
    scores = metrics.compare(short, long)
    assert scores.W.shd == 4
    assert (scores.A.precision, scores.A.recall, scores.A.shd) == (1, 0.5, 3)
    assert scores.A.error == pytest.approx(0.5)
    assert metrics.compare(long, short).A.precision == 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CHAIN[None], CHAIN), "the truth has"),
        ((CHAIN[:2], CHAIN[:2]), "must have shape"),
        ((CHAIN * np.nan, CHAIN), "estimate holds NaN"),
        ((CHAIN, CHAIN, -1), "threshold"),
        ((CHAIN, CHAIN, np.nan), "threshold"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        metrics.f1(*arguments)
