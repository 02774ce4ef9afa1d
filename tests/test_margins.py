import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main
from cvxdag.core.dag import precedes
from tests.oracle import sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def also(problem, term):
    terms = [*problem.constraints, term]
    return cd.Problem(problem.design, objective=problem.objective, constraints=terms)


@pytest.mark.parametrize(
    ("kind", "score"),
    [("long", "least-squares"), ("signed", "least-squares"), ("unequal", "unit-free")],
)
def test_margins_equal_proofs_with_the_edge_forbidden_or_turned(kind, score):
    problem = cd.formulate(sample(kind, 8, seed=1), 1, score=score, signed=kind == "signed")
    result = problem.solve()
    table = problem.margins(result)
    assert table[["cause", "effect", "lag"]].equals(result.edges()[["cause", "effect", "lag"]])
    assert not (table.at_least | table.reversed_at_least).any()
    for edge in table.itertuples():
        without = also(problem, cd.Forbid(edge.cause, edge.effect, edge.lag)).solve()
        assert edge.margin == pytest.approx(without.objective - result.objective, abs=1e-8)
        if edge.lag:
            assert np.isnan(edge.reversed_margin)
        elif kind != "signed":
            turned = also(problem, cd.Require(edge.effect, edge.cause, least=1e-12)).solve()
            expected = turned.objective - result.objective
            assert edge.reversed_margin == pytest.approx(expected, abs=1e-8)


def test_reversals_equal_enumeration_with_signed_weights():
    problem = cd.formulate(sample("signed", 5, seed=0), 0, signed=True)
    costs = {
        o: problem.columns.fit(precedes(o)).objective for o in itertools.permutations(range(5))
    }
    for edge in problem.margins(problem.solve()).itertuples():
        i, j = problem.names.index(edge.cause), problem.names.index(edge.effect)
        best = min(cost for order, cost in costs.items() if order.index(j) < order.index(i))
        assert edge.reversed_margin == pytest.approx(best - min(costs.values()), abs=1e-9)


def test_two_series_under_the_likelihood_have_a_closed_form():
    X = np.random.default_rng(0).standard_normal((400, 2)) @ [[1, 0.5], [0, 2]]
    problem = cd.Problem(X, 0, objective=3 * cd.GaussianLikelihood())
    (edge,) = problem.margins(problem.solve()).itertuples()
    # Without the edge its reverse fits just as well, and without both the correlation is lost.
    assert (edge.margin, edge.reversed_margin) == pytest.approx((0, 0), abs=1e-9)
    problem = also(problem, cd.Forbid(1, 0))
    (edge,) = problem.margins(problem.solve()).itertuples()
    assert edge.log_likelihood == pytest.approx(-200 * np.log(1 - np.corrcoef(X.T)[0, 1] ** 2))
    assert edge.reversed_margin == np.inf


def test_a_required_edge_has_no_rival():
    problem = cd.formulate(sample("long", 4, seed=0), 1, constraints=[cd.Require(0, 1, least=0.1)])
    table = problem.margins(problem.solve()).set_index(["cause", "effect", "lag"])
    assert table.loc["x0", "x1", 0].tolist() == [np.inf, False, np.inf, False, np.inf, np.inf]


def test_a_general_formulation_agrees_with_the_separable_one():
    plain = cd.formulate(sample("short", 4, seed=2, T=500), 1)
    general = also(plain, cd.Constraint(lambda m: cp.norm(m.W, "fro") <= 50))
    result = plain.solve()
    expected, found = plain.margins(result), general.margins(result)
    assert (expected.reversed_margin > expected.margin + 1e-4).any()
    pd.testing.assert_frame_equal(found.iloc[:, :7], expected.iloc[:, :7], atol=3e-6)


def test_a_robust_score_has_margins_but_no_likelihood():
    problem = cd.formulate(sample("short", 3, seed=0), 0, score="huber")
    result = problem.solve("conic")
    edge = next(problem.margins(result).itertuples())
    without = also(problem, cd.Forbid(edge.cause, edge.effect)).solve("conic")
    assert edge.margin == pytest.approx(without.objective - result.objective, abs=3e-6)
    assert not edge.at_least
    assert np.isnan(edge.log_likelihood)


@pytest.mark.parametrize("looks", [0, 200, 500, 900])
def test_a_search_cut_short_gives_true_lower_bounds(looks, monkeypatch):
    problem = cd.formulate(sample("long", 15, seed=0), 1)
    result = problem.solve()
    exact, calls = problem.margins(result), itertools.count()
    stopped = property(lambda run: "time limit" if next(calls) >= looks else None)
    monkeypatch.setattr(cd.Run, "stopped", stopped)
    cut = problem.margins(result, 1000)
    assert cut.at_least.any()
    assert (cut.margin <= exact.margin + 1e-9).all()
    assert np.allclose(cut.margin[~cut.at_least], exact.margin[~cut.at_least], atol=1e-8)


def test_a_result_of_another_problem_is_refused():
    X = sample("signed", 4, seed=0)
    result = cd.learn(X, 1, signed=True)
    with pytest.raises(cd.InputError, match="lags=2"):
        cd.Problem(X, 2).margins(result)
    with pytest.raises(cd.InputError, match="not feasible"):
        cd.Problem(X, 1).margins(result)


def test_the_command_line_keeps_names_as_text(tmp_path, capsys):
    X = pd.DataFrame(sample("long", 3, seed=0), columns=["=1+1", "b", "c"])
    X.to_csv(tmp_path / "data.csv", index=False)
    result = cd.learn(X, 1)
    table = result.problem.margins(result)
    options = ["--margins", "--format", "json", "--out", str(tmp_path)]
    assert main(["learn", str(tmp_path / "data.csv"), *options]) == 0
    written, shown = pd.read_csv(tmp_path / "margins.csv"), capsys.readouterr()
    assert written.margin.tolist() == pytest.approx(table.margin.tolist())
    assert not any(name.startswith("=") for name in [*written.cause, *written.effect])
    assert json.loads(shown.out)
    assert f"{table.margin[0]:.4g}" in shown.err
