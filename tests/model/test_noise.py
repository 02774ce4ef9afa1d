import numpy as np
import pytest

import cvxdag as cd
from cvxdag.model.noise import noise_variance


def estimate(X, lags=2):
    design = cd.Problem(X, lags).design
    return noise_variance(design)


@pytest.mark.parametrize(("T", "within"), [(5000, 0.02), (100, 0.2), (50, 0.6)])
def test_it_finds_the_noise_of_a_simulation(T, within):
    found = np.mean([estimate(cd.simulate(20, T, noise_scale=3.0, seed=k).data) for k in range(4)])
    assert found == pytest.approx(9, rel=within)


@pytest.mark.parametrize("T", [30, 1000])
def test_it_follows_the_unit(T):
    X = cd.simulate(12, T).data
    assert estimate(1e-4 * X) == pytest.approx(1e-8 * estimate(X), rel=1e-6)


def test_a_copied_column_does_not_drive_it_to_zero():
    X = cd.simulate(8, 2000).data
    assert estimate(np.column_stack([X, 2 * X[:, 0]])) == pytest.approx(1, rel=0.25)
