"""How much the score prefers each reported edge, over the best DAG that differs there."""

from dataclasses import replace

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, gap_floor
from cvxdag.backends.choice import accepting
from cvxdag.backends.margin_bounds import REVERSED, WITHOUT, MarginBounds
from cvxdag.backends.run import Run
from cvxdag.backends.subsets import margins as by_subsets
from cvxdag.backends.subsets.backend import Subsets
from cvxdag.backends.supports import proof as by_supports
from cvxdag.core.arrays import Floats
from cvxdag.core.blas import threads_for
from cvxdag.core.dag import regressor_of, stack
from cvxdag.core.lazy import pd
from cvxdag.errors import BackendError, InputError
from cvxdag.kernels.subset_step import MOST_NODES
from cvxdag.model.accuracy import objective_at
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.results.record import Record


def margins(problem: Formulation, result: Record, run: Run) -> "pd.DataFrame":
    """Return the table that `Problem.margins` describes."""
    point = _own_point(problem, result)
    table = result.graph.edges()[["cause", "effect", "lag"]].copy()
    place = {name: position for position, name in enumerate(problem.names)}
    causes, targets = (
        np.array([place[name] for name in table[end]], dtype=np.int64)
        for end in ("cause", "effect")
    )
    lags, order = table["lag"].to_numpy(), np.array(result.order, dtype=np.int64)
    with run, threads_for(problem.design.D):
        # A bound is taken over only from this very problem, and not from a file or another one.
        least = result.lower_bound if result.problem is problem else -np.inf
        most = objective_at(problem, point)
        rivals = MarginBounds.of(
            problem, regressor_of(causes, lags, problem.N), targets, least, most
        )
        if len(table) and isinstance(problem.separable, BestSubsetProblem):
            accepting("subsets", problem)
            by_supports.narrow(problem.separable, rivals, run, Subsets().budget / 8)
        elif len(table) and problem.separable is not None:
            by_subsets.narrow(problem.separable, rivals, order, run)
        elif len(table):
            from cvxdag.backends.convex import margins as by_branches

            accepting("conic", problem)
            by_branches.narrow(problem, rivals, point, order, run)
    lower, floor = np.maximum(rivals.lower, rivals.least), gap_floor(problem.separable)
    found = np.maximum(lower - rivals.most, 0.0)
    exact = lower == np.inf
    if rivals.most - rivals.least <= OPTIMAL_GAP * max(abs(rivals.most), floor):
        with np.errstate(invalid="ignore"):
            exact |= rivals.upper - lower <= OPTIMAL_GAP * np.maximum(np.abs(lower), floor)
    found[REVERSED, lags > 0] = np.nan
    nats = _nats(problem, point.coefficients)
    return table.assign(
        margin=found[WITHOUT],
        at_least=~exact[WITHOUT],
        reversed_margin=found[REVERSED],
        reversed_at_least=~exact[REVERSED],
        log_likelihood=nats * found[WITHOUT],
        reversed_log_likelihood=nats * found[REVERSED],
    )


def _own_point(problem: Formulation, result: Record) -> Point:
    """Return the result's minimiser, or say why it cannot be judged by this problem."""
    if not isinstance(result, Record):
        raise TypeError(f"margins takes the Result of solve(), not a {type(result).__name__}")
    if (result.names, result.lags) != (problem.names, problem.P):
        raise InputError(
            f"The result has the series {list(result.names)} and lags={result.lags}, and the "
            f"problem {list(problem.names)} and lags={problem.P}. Use result.problem."
        )
    if problem.N > MOST_NODES:
        raise BackendError(
            f"margins need a proof, which is out of reach for {problem.N} series (the most is "
            f"{MOST_NODES}). Use fewer series, or bootstrap() for the stability of the edges"
        )
    point = Point(stack(result.W, result.A))
    if result.problem is problem and result.certificate._point is not None:
        point = replace(result.certificate._point, coefficients=point.coefficients)
    if violations := problem.violations(point):
        raise InputError(f"The result is not feasible here: {violations[0]}. Solve this problem.")
    return point


def _nats(problem: Formulation, B: Floats) -> float:
    """Return the log-likelihood of all rows that a unit of the objective stands for, or NaN.

    Least squares is Gaussian with one variance, which is held at its fitted value.
    """
    columns, general = problem.partial_columns, {id(term) for term in problem.inseparable}
    if columns is None or any(id(part.term) in general for part in problem.scores):
        return np.nan
    unit = np.mean(columns.weight * (1.0 if columns.likelihood else columns.mean_squares(B)))
    return float(problem.T / unit) if unit > 0 else np.nan
