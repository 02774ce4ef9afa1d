import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends import choice
from cvxdag.backends.choice import choose
from tests.oracle import sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")

NUCLEAR = cd.Penalty(lambda m: 0.1 * cp.norm(m.W, "nuc"))


@pytest.mark.parametrize(
    ("N", "extra", "time_limit", "name", "reason"),
    [
        (8, 0, None, "subsets", "quick proof"),
        (30, 0, None, "multipliers", "not be quick"),
        (30, 0, 60, "subsets", "time limit"),
        (80, 0, 600, "multipliers", "not be quick"),
        (3, NUCLEAR, None, "conic", "quick proof"),
        (8, NUCLEAR, None, "multipliers", "nuc"),
        (8, NUCLEAR, 600, "conic", "time limit"),
    ],
)
def test_auto_goes_by_size_capability_and_time(N, extra, time_limit, name, reason):
    problem = cd.Problem(sample("short", N, 0), 1, objective=cd.LeastSquares() + cd.L1() + extra)
    choice = choose(problem, cd.Run(time_limit))
    assert choice.backend.name == name
    assert reason in choice.reason


def test_a_bound_is_computed_only_when_asked_for_or_when_time_is_set_aside():
    X = sample("long", 70, 0)
    assert cd.learn(X, 1).lower_bound == -np.inf
    for result in (cd.learn(X, 1, certify=True), cd.learn(X, 1, time_limit=600)):
        assert 0 < result.gap < 0.02
        assert result.certificate.verify()


class Fixed(cd.Backend):
    name = "fixed"

    def __init__(self, W, lower_bound=-np.inf):
        self.W, self.lower_bound = np.array(W), lower_bound

    def solve(self, problem, run):
        return cd.Solution(self.W, np.zeros((1, 2, 2)), self.lower_bound)


def test_a_registered_backend_runs_by_name(monkeypatch):
    monkeypatch.setattr(choice, "_registered", {})
    cd.register_backend(Fixed([[0, 0.25], [0, 0]]))
    result = cd.learn(sample("long", 2, 0), 1, backend="fixed")
    assert (result.backend, result.W[0, 1], result.status) == ("fixed", 0.25, "feasible")
    with pytest.raises(cd.BackendError, match=r"no backend 'fast'.*fixed"):
        cd.learn(sample("long", 2, 0), 1, backend="fast")


@pytest.mark.parametrize(
    ("backend", "fault"),
    [
        (Fixed([[0, 0.1], [0.1, 0]]), "cyclic: x0 -> x1 -> x0"),
        (Fixed([[0, -0.1], [0, 0]]), "x0 -> x1 at lag 0"),
        (Fixed([[0, np.nan], [0, 0]]), "not finite"),
        (Fixed([[0.0]]), r"W as \(2, 2\)"),
        (Fixed(np.zeros((2, 2)), lower_bound=1e3), "lower bound"),
    ],
)
def test_a_wrong_answer_from_a_backend_is_caught(backend, fault):
    with pytest.raises(cd.BackendError, match=fault):
        cd.learn(sample("long", 2, 0), 1, backend=backend)


def test_a_group_lasso_is_said_to_be_no_lasso_though_it_separates_by_target():
    objective = cd.LeastSquares() + cd.GroupLasso()
    problem = cd.Problem(cd.simulate(21, 200, 2).data, 2, objective=objective)
    for text in (problem.explain(), cd.Subsets().refusal(problem)):
        assert "is not a lasso on the Gram matrix" in text and "separate" not in text
