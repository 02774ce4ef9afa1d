"""What the scores promise: units that do not matter, and scales that outliers do not move."""

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.model.terms.robust import robust_scale
from tests.model.terms.support import problem, stacked

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")


@pytest.mark.parametrize("backend", ["subsets", "multipliers"])
@pytest.mark.parametrize("seed", range(3))
def test_unit_free_edges_do_not_change_when_columns_are_rescaled(backend, seed):
    data = cd.simulate(6, 1000, 1, edges=7, noise_scale=(0.5, 2.0), seed=seed).data
    units = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, 6)
    objective = cd.GaussianLikelihood() + cd.L1(unit_free=True)
    plain, scaled = (problem(objective, None, X, 1).solve(backend) for X in (data, data * units))
    restored = stacked(scaled.graph) * np.tile(units, 2)[:, None] / units
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-7)
    assert np.array_equal(restored != 0, stacked(plain.graph) != 0)
    assert restored == pytest.approx(stacked(plain.graph), abs=1e-6)


@pytest.mark.parametrize("score", ["huber", "absolute"])
def test_a_common_change_of_unit_leaves_a_robust_fit_as_it_is(score):
    data, quick = cd.simulate(3, 300, 1, noise="student").data, cd.Multipliers(effort=0)
    small, large = (cd.learn(data * unit, score=score, backend=quick) for unit in (1e-6, 1e6))
    assert small.W.any()
    assert stacked(small) == pytest.approx(stacked(large), abs=1e-5)
    assert stacked(small.graph) == pytest.approx(stacked(large.graph), abs=1e-5)


def test_robust_scale_is_the_size_of_the_ordinary_noise():
    data = cd.simulate(10, 3000, 1, noise_scale=3.0).data
    assert robust_scale(problem(data=data).design) == pytest.approx(3.0, rel=0.05)
    generator = np.random.default_rng(0)
    wild = generator.normal(size=(3000, 5)) * np.where(generator.random((3000, 5)) < 0.05, 50, 1)
    assert robust_scale(problem(data=wild).design) == pytest.approx(1.0, rel=0.15)


def test_robust_scale_survives_ties():
    events = (np.random.default_rng(0).random((500, 3)) < 0.05).astype(float)
    assert 0.02 < robust_scale(problem(data=events).design) < 0.5


@pytest.mark.parametrize(
    ("score", "law", "expected"),
    [
        (cd.Huber(100.0), "normal", 1.0),
        (cd.Huber(), "normal", 0.95**-0.5),
        (cd.Huber(1e-3), "normal", np.sqrt(np.pi / 2)),
        (cd.AbsoluteDeviations(), "normal", np.sqrt(np.pi / 2)),
        (cd.AbsoluteDeviations(), "laplace", 1.0),
    ],
    ids=str,
)
def test_noise_spread_is_the_asymptotic_one(score, law, expected):
    residual = getattr(np.random.default_rng(0), law)(size=(50_000, 4))
    assert score.noise_spread(residual).mean() == pytest.approx(expected, rel=0.04)
