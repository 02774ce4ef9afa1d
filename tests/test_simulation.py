import networkx as nx
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import is_stable, var_acf

from cvxdag.simulation import simulate


def noise_of(drawn):
    P, data = len(drawn.A), drawn.data
    past = sum(data[P - lag : -lag] @ A for lag, A in enumerate(drawn.A, 1))
    return data[P:] - data[P:] @ drawn.W - past


def reduced_form(drawn):
    """The coefficients of the plain VAR, with the effect first as statsmodels has them."""
    return (drawn.A @ np.linalg.inv(np.eye(len(drawn.W)) - drawn.W)).transpose(0, 2, 1)


@pytest.mark.parametrize("graph", ["erdos-renyi", "scale-free"])
@pytest.mark.parametrize("lags", [0, 1, 3])
@pytest.mark.parametrize("N", [1, 2, 3, 10])
def test_small_draws_are_dags_of_the_right_shape(N, lags, graph):
    drawn = simulate(N, 7, lags, graph=graph)
    assert (drawn.data.shape, drawn.A.shape) == ((7 + lags, N), (lags, N, N))
    assert drawn.names[-1] == f"x{N - 1}"
    assert nx.is_directed_acyclic_graph(nx.DiGraph(drawn.W))
    assert not np.tril(drawn.W[np.ix_(drawn.order, drawn.order)]).any()


@pytest.mark.parametrize("graph", ["erdos-renyi", "scale-free"])
@pytest.mark.parametrize("edges", [0, 1, 13, 27, 28])
def test_the_number_of_edges_is_exact(graph, edges):
    assert np.count_nonzero(simulate(8, 1, 0, graph=graph, edges=edges).W) == edges


@pytest.mark.parametrize(
    ("protocol", "edges", "high", "decays"),
    [("authors", 200, 0.4, [1, 1 / 1.5]), ("text", 100, 0.5, np.exp([-1.5, -3]))],
)
def test_the_protocols(protocol, edges, high, decays):
    drawn = simulate(T=1, protocol=protocol)
    weights = drawn.W[drawn.W != 0]
    assert len(weights) == edges
    assert stats.kstest(weights, stats.uniform(0.1, 0.4).cdf).pvalue > 1e-3
    assert np.tril(drawn.W).any() and np.triu(drawn.W).any()
    for A, decay in zip(drawn.A, decays, strict=True):
        sizes = A[A != 0] / decay
        assert len(sizes) == 25 and not A.diagonal().any()
        assert 0.1 <= sizes.min() < 0.2 and high - 0.1 < sizes.max() <= high


def test_statsmodels_recovers_the_process():
    drawn = simulate(5, 40_000, 2, signed=True, autocorrelation=0.4)
    np.testing.assert_allclose(VAR(drawn.data).fit(2).coefs, reduced_form(drawn), atol=0.03)


@pytest.mark.parametrize("N", [6, 120])  # on either side of the switch to sparse algebra
def test_what_the_graph_leaves_is_white_noise_of_the_stated_scale(N):
    drawn = simulate(N, 4000, 2, noise_scale=(0.5, 2), signed=True)
    noise = noise_of(drawn) / drawn.noise_scale
    assert np.ptp(drawn.noise_scale) > 0.3
    both = np.hstack([noise[1:], noise[:-1]])
    np.testing.assert_allclose(np.cov(both.T), np.eye(2 * N), atol=0.1)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gaussian", stats.norm()),
        ("laplace", stats.laplace()),
        ("exponential", stats.expon()),
        ("gumbel", stats.gumbel_r()),
        ("student", stats.t(3)),
    ],
)
def test_noise_follows_its_law_centred_and_scaled(noise, law):
    values = noise_of(simulate(4, 5000, 1, noise=noise, noise_scale=3)).ravel() / 3
    assert stats.kstest(values * law.std() + law.mean(), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("N", [20, 110])
def test_draws_are_stable_where_many_attempts_are_not(N, signed):
    for seed in range(3):
        drawn = simulate(N, 1, 2, edges=2 * N, weights=(0.5, 1), signed=signed, seed=seed)
        assert is_stable(reduced_form(drawn))


def test_the_first_row_is_already_in_the_steady_state():
    scaled = []
    for seed in range(60):
        drawn = simulate(2, 1, 1, autocorrelation=0.95, seed=seed)
        mixing = np.linalg.inv(np.eye(2) - drawn.W)
        variances = var_acf(reduced_form(drawn), mixing.T @ mixing)[0].diagonal()
        scaled.append(drawn.data[0] ** 2 / variances)
    assert 0.6 < np.mean(scaled) < 1.5


def test_signs_and_autocorrelation():
    for signed, expected in (False, [0, 0]), ("lags", [0, 1]), (True, [1, 1]):
        drawn = simulate(20, 1, signed=signed, autocorrelation=0.8)
        assert [(drawn.W < 0).any(), (drawn.A < 0).any()] == expected
        assert (drawn.A[0].diagonal() == 0.8).all()
        assert is_stable(reduced_form(drawn))


def test_scale_free_graphs_have_hubs():
    plain, hubs = (simulate(300, 1, 0, graph=graph).W for graph in ("erdos-renyi", "scale-free"))
    assert (hubs > 0).sum(axis=1).max() > 2 * (plain > 0).sum(axis=1).max()


def test_the_seed_alone_fixes_the_graph():
    first = simulate(10, 50, seed=3)
    np.testing.assert_array_equal(first.data, simulate(10, 50, seed=3).data)
    other = simulate(10, 900, noise="gumbel", noise_scale=(1, 2), seed=3)
    np.testing.assert_array_equal([first.W, *first.A], [other.W, *other.A])
    assert not np.array_equal(first.W, simulate(10, 50, seed=4).W)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"N": 0}, "N must"),
        ({"T": 2.5}, "T must"),
        ({"lags": -1}, "lags must"),
        ({"seed": -1}, "seed must"),
        ({"N": 4, "edges": 7}, "at most 6 edges"),
        ({"protocol": "paper"}, "protocol must"),
        ({"graph": "tree"}, "graph must"),
        ({"noise": "cauchy"}, "noise must"),
        ({"signed": "yes"}, "signed must"),
        ({"weights": (0.5, 0.1)}, "weights must"),
        ({"noise_scale": 0}, "noise_scale must"),
        ({"noise_scale": (1, 2, 3)}, "noise_scale must"),
        ({"autocorrelation": 1}, "between -1 and 1"),
        ({"autocorrelation": 0.5, "lags": 0}, "at least one lag"),
        ({"N": 12, "edges": 66, "weights": (50, 60), "lags": 4}, "No stable process"),
    ],
)
def test_impossible_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**settings)
