import numpy as np
import pytest

from tests.graphs import graph_of


def dense_radius(W, A):
    N, P = len(W), len(A)
    reduced = np.hstack([(lag @ np.linalg.inv(np.eye(N) - W)).T for lag in A])
    return np.abs(np.linalg.eigvals(np.vstack([reduced, np.eye(N * P)[:-N]]))).max()


@pytest.mark.parametrize(
    ("N", "P", "degree", "seed"),
    [(N, P, d, N + P) for N in (1, 2, 6, 20) for P in (1, 3) for d in (0.7, 3)]
    + [(330, 1, 5, 0), (220, 2, 2, 1), (150, 3, 3, 2)],
)
def test_radius_is_that_of_the_companion_matrix_in_any_units(N, P, degree, seed):
    rng = np.random.default_rng(seed)
    B = rng.normal(0, 0.3, (P + 1, N, N)) * (rng.random((P + 1, N, N)) < degree / N)
    B[1, 0, 0] = 0.3
    order = rng.permutation(N)
    W, A = np.triu(B[0], 1)[order][:, order], B[1:]
    expected = dense_radius(W, A)
    assert graph_of(W, A).spectral_radius == pytest.approx(expected, rel=1e-6)
    units = 10.0 ** rng.integers(-6, 7, N)
    ratios = units / units[:, None]
    rescaled = graph_of(W * ratios, A * ratios, noise=units)
    assert rescaled.spectral_radius == pytest.approx(expected, rel=1e-6)


def test_closed_forms():
    N = 400
    chain, empty = np.eye(N, k=1), np.zeros((N, N))
    assert graph_of(chain).spectral_radius == 0
    assert graph_of(chain, 3 * chain).spectral_radius == 0
    # A repeated eigenvalue, which a dense routine can only find roughly.
    assert graph_of(chain, 0.9 * np.eye(N) + chain).spectral_radius == pytest.approx(0.9)
    # Every eigenvalue of a ring has the same modulus.
    ring = np.roll(np.eye(N), 1, axis=1)
    assert graph_of(empty, 1.1 * ring).spectral_radius == pytest.approx(1.1)
    assert graph_of([[0]], [[[0]], [[-0.25]]]).spectral_radius == pytest.approx(0.5)
