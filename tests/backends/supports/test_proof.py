"""Proofs with terms about the graph, at sizes beyond the sweep's enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import cvxdag as cd
from cvxdag.backends.supports import listing, proof
from cvxdag.backends.supports.recheck import _least_sum
from cvxdag.backends.supports.selection import Menu, best_dag

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
T = 300
PRICE = np.log(T) / (2 * T)


def bic(N, P, *constraints, seed=0):
    X = cd.simulate(N, T, P, edges=2 * N, noise_scale=(0.5, 2), signed=True, seed=seed).data
    objective = cd.GaussianLikelihood() + cd.EdgeCount(PRICE, PRICE)
    return cd.Problem(X, P, objective=objective, constraints=constraints)


def enumerated(problem, signed, most_causes):
    """Fit every support on the rows, and take the best ordering by a plain recursion over sets."""
    Z, N = problem.design.rows(), problem.N
    scores = [{} for _ in range(N)]
    for j, mask in itertools.product(range(N), range(1 << Z.shape[1])):
        used = [i for i in range(Z.shape[1]) if mask >> i & 1]
        if j not in used and len({i % N for i in used} - {j}) <= most_causes:
            causes, y = Z[:, used], Z[:, j]
            b = np.linalg.lstsq(causes, y)[0] if signed or not used else optimize.nnls(causes, y)[0]
            cost = (1 + np.log(np.sum((y - causes @ b) ** 2) / (y @ y))) / 2 + PRICE * len(used)
            scores[j][mask % 2**N] = min(cost, scores[j].get(mask % 2**N, np.inf))
    best = [0.0]
    for K in range(1, 1 << N):
        last = [(j, K ^ 1 << j) for j in range(N) if K >> j & 1]
        best.append(min(best[S] + c for j, S in last for U, c in scores[j].items() if not U & ~S))
    return best[-1]


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize(("N", "P", "most"), [(9, 0, 9), (5, 1, 5), (5, 1, 2)])
def test_the_proved_bic_is_that_of_enumeration(N, P, most, signed):
    problem = bic(N, P, cd.MaxCauses(most), *([] if signed else [cd.NonNegative()]))
    result = problem.solve()
    assert (result.backend, result.status, result.certificate.kind) == (
        "subsets",
        "optimal",
        "supports",
    )
    assert result.objective == pytest.approx(enumerated(problem, signed, most), abs=1e-9)
    assert result.certificate.verify()


@pytest.mark.parametrize("N", [1, 3, 14, 17])
def test_both_programmes_agree_across_blocks_and_find_a_planted_dag(N):
    rng = np.random.default_rng(N)
    order, targets = rng.permutation(N), np.repeat(np.arange(N), 20)
    parents = (rng.random((20 * N, N)) < 0.2) @ (1 << np.arange(N)) & ~(1 << targets)
    values = rng.uniform(1, 2, 20 * N)
    parents[::20] = 0
    menu = Menu(targets, parents, values, targets, np.zeros((20 * N, 0)), np.zeros(0), N)
    total, chosen = best_dag(menu, values, cd.Run())
    assert total == pytest.approx(_least_sum(menu, values)) == pytest.approx(values[chosen].sum())
    parents[20 * order + 1], values[1::20] = np.cumsum(1 << order) - (1 << order), 0.0
    total, chosen = best_dag(menu, values, cd.Run())
    assert total == _least_sum(menu, values) == 0 and (targets[chosen] == order).all()


def test_the_recheck_does_not_believe_a_list_that_lacks_its_best_entry(monkeypatch):
    honest, problem = listing.Listing.entries, bic(6, 1)
    optimum = problem.solve().objective

    def inflated(self):
        return replace(entries := honest(self), values=entries.values + 0.01)

    monkeypatch.setattr(listing.Listing, "entries", inflated)
    evidence = proof.SupportEvidence(np.array([[-1.0, 0, 0, 0]]), np.zeros((1, 0)))
    assert evidence.recheck(problem.separable, problem) == pytest.approx(optimum, abs=1e-7)


def test_a_river_is_proved_saved_and_verified(tmp_path):
    result = bic(8, 0, cd.MaxEffects(1), seed=1).solve()
    assert result.status == "optimal" and np.count_nonzero(result.W, axis=1).max() == 1
    assert len(result.certificate.evidence.splits) > 1
    result.save(tmp_path / "river.cvxdag")
    loaded = cd.load(tmp_path / "river.cvxdag").certificate
    assert loaded.verify() and loaded.objective == result.objective
    assert not replace(
        loaded, evidence=replace(loaded.evidence, prices=0 * loaded.evidence.prices)
    ).verify()
    assert not replace(loaded, objective=loaded.objective - PRICE).verify()


def test_another_tools_graph_is_judged_by_its_edges():
    problem = bic(6, 0, cd.MaxCauses(2))
    best = problem.solve()
    first, last = next(
        (i, j)
        for i, j in itertools.combinations(best.order, 2)
        if best.W[i, j] == 0 and np.count_nonzero(best.W[:, j]) < 2
    )
    W = best.W.copy()
    W[first, last] = 1e-12
    judged = problem.certify(W)
    assert judged.objective - judged.lower_bound == pytest.approx(PRICE, rel=1e-5)
    assert judged.feasible and judged.verify()
    assert "MaxCauses" in problem.certify(np.triu(np.full((6, 6), 0.1), 1)).violations[0]


def test_a_proof_that_is_not_quick_leaves_auto_with_the_search_and_a_valid_gap(monkeypatch):
    problem = bic(12, 1)
    optimum = problem.solve("subsets").objective
    monkeypatch.setattr(proof, "_QUICK_WORK", 0)
    result = problem.solve()
    assert (result.status, result.stopped, result.certificate.kind) == ("feasible", None, "log-det")
    assert result.lower_bound < optimum <= result.objective + 1e-9 and result.certificate.verify()


def test_limits_of_time_and_memory_leave_a_graph_and_a_valid_bound():
    problem = bic(12, 1, cd.MaxEffects(2))
    optimum = problem.solve("subsets").objective
    for backend, seconds, why in [
        ("subsets", 1e-3, "time"),
        (cd.Subsets(memory=1e-4), None, "memory"),
    ]:
        result = problem.solve(backend, seconds)
        assert result.stopped == f"{why} limit" and result.certificate.verify()
        assert -np.inf < result.lower_bound < optimum <= result.objective + 1e-9


def test_a_large_graph_is_refused_a_proof_and_gets_a_gap():
    problem = bic(45, 0)
    with pytest.raises(cd.BackendError, match="45 series"):
        problem.solve("subsets")
    result = problem.solve(cd.Multipliers(effort=0.1), certify=True)
    assert 0 < result.gap < 1 and result.certificate.verify()
