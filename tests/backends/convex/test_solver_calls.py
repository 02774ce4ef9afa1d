import os
import signal
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxdag.backends.convex.solvers import Attempt, CanonicalProblem
from cvxdag.backends.run import Run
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


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("delay", [0.0, 0.01, 0.3])
def test_ctrl_c_is_heard_at_any_stage_of_scs(delay):
    problem = median_problem(20_000)[1]
    endless = Attempt("SCS", {"eps_abs": 1e-300, "eps_rel": 1e-300, "max_iters": 10**9})
    assert problem.suits("SCS")
    press = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Run(30) as run:
            press.start()
            problem._try(endless, run)
            press.join()
    finally:
        signal.signal(signal.SIGINT, before)
    assert run.stopped == "interrupt" and run.elapsed < 30
    x, small = median_problem(5)
    assert small.solve([Attempt.at("SCS", 1e-8)], None).status == "solved"
    assert x.value == pytest.approx(2, abs=1e-5)
