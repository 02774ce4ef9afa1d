import signal
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxdag.backends.convex.solvers import Attempt, CanonicalProblem
from cvxdag.errors import BackendError


def median_problem(rows):
    x = cp.Variable()
    return x, CanonicalProblem(cp.norm1(np.arange(rows) - x), [])


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("HIGHS", {"no_such": 1}),
        ("OSQP", {"no_such": 1}),
        ("OSQP", {"max_iter": -3}),
        ("SCS", {"eps_abs": -1.0}),
        ("CLARABEL", {"max_iter": -3}),
    ],
)
def test_a_bad_option_is_named(solver, options):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    with pytest.raises(BackendError, match=f"{solver} refused its options.*{next(iter(options))}"):
        median_problem(5)[1].solve([Attempt(solver, options)], None)


def test_a_solve_leaves_the_filters_of_warnings_alone(monkeypatch):
    seen, solve = [], CLARABEL.solve_via_data

    def spy(*arguments, **keywords):
        seen.append(list(warnings.filters))
        return solve(*arguments, **keywords)

    monkeypatch.setattr(CLARABEL, "solve_via_data", spy)
    x, scale = cp.Variable(), cp.Parameter(value=2.0)
    with warnings.catch_warnings(action="error"):
        # The product of two parameters is not DPP, of which CVXPY would warn.
        CanonicalProblem(cp.abs(scale * scale * x - 8), []).solve([Attempt("CLARABEL")], None)
        assert seen == [warnings.filters]
    assert x.value == pytest.approx(2)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_clarabel(monkeypatch):
    x, problem = median_problem(2001)
    assert problem.solve([Attempt("CLARABEL")], None).status == "solved"
    assert x.value == pytest.approx(1000, abs=0.1)
    release, finished = threading.Event(), threading.Event()

    def stuck(*arguments, **keywords):
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            release.wait(30)
        finally:
            finished.set()

    monkeypatch.setattr(CLARABEL, "solve_via_data", stuck)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve([Attempt("CLARABEL")], None)
        assert not finished.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, before)
