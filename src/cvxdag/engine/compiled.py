"""The path for formulations that separate by effect: all of it runs on the Gram matrix."""

import numpy as np

from cvxdag.acyclicity import LogDet
from cvxdag.arrays import Mask
from cvxdag.columns import Columns
from cvxdag.dag import unstack
from cvxdag.engine.dense import DenseInner
from cvxdag.engine.outer import drive
from cvxdag.engine.search import improve, read_order
from cvxdag.engine.settings import Settings
from cvxdag.engine.tuned import TunedInner
from cvxdag.formulation import Formulation, Point
from cvxdag.run import Run
from cvxdag.solution import Solution


def refusal(formulation: Formulation, settings: Settings) -> str | None:
    """Say why this path cannot take the formulation, if it cannot."""
    log_det = isinstance(settings.acyclicity, LogDet | None)
    if formulation.columns is None:
        return formulation.why_inseparable()
    if settings.inner == "tuned" and not log_det:
        return f"the tuned inner solver needs LogDet(), not {settings.acyclicity!r}"
    if formulation.likelihood and (settings.inner == "dense" or not log_det):
        return "the dense inner solver has no form for a likelihood"
    return None


def solve_columns(columns: Columns, s: float, settings: Settings, run: Run) -> Solution:
    """Run the multipliers and the last stage on a separable problem."""
    N, function = columns.N, settings.acyclicity or LogDet(s)
    inner: TunedInner | DenseInner
    if isinstance(function, LogDet) and settings.inner != "dense":
        inner = TunedInner(columns, function, settings.max_inner, run)
    else:
        inner = DenseInner(columns, function, settings.max_inner, run)
    outcome, start = drive(inner, settings, run), np.nan_to_num(inner.B, copy=False)
    del inner
    order = read_order(start[:, :N].T, columns.spread[:N], columns.required[:N])
    best = improve(columns, order, start, settings.effort, run)
    return Solution(
        *unstack(best.B),
        history=outcome.history,
        stopped=outcome.stopped or run.stopped,
        offset=columns.offset(best.B),
    )


def solve(formulation: Formulation, settings: Settings, run: Run) -> Solution:
    """Find a good DAG."""
    assert formulation.columns is not None
    return solve_columns(formulation.columns, formulation.acyclic.s, settings, run)


def restricted_columns(columns: Columns, support: Mask, start: Point) -> Point:
    """Minimise a separable problem with the coefficients outside `support` (D, N) at zero."""
    fit = columns.restricted(support).fit(start=np.where(support, start.B, 0.0).T)
    return Point(fit.coefficients.T, columns.offset(fit.coefficients.T))


def restricted(formulation: Formulation, support: Mask, start: Point) -> Point:
    """Minimise with the coefficients outside an acyclic `support` (D, N) held at zero."""
    assert formulation.columns is not None
    return restricted_columns(formulation.columns, support, start)
