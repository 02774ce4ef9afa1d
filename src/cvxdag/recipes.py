"""`learn`: the usual formulations in one call."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

from cvxdag.backends.base import Backend
from cvxdag.data import Design, read
from cvxdag.problem import Problem
from cvxdag.result import Result
from cvxdag.terms.acyclic import Acyclic
from cvxdag.terms.base import Constraint
from cvxdag.terms.box import NonNegative
from cvxdag.terms.l1 import L1, default_strengths
from cvxdag.terms.squares import GaussianLikelihood, LeastSquares


def learn(
    data: Any,
    lags: int = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: bool | Literal["lags"] = False,
    score: str = "least-squares",
    constraints: Iterable[Constraint] = (),
    intercept: bool = True,
    standardize: bool = False,
    backend: Backend | str = "auto",
    time_limit: float | None = None,
    seed: int = 0,
) -> Result:
    """Learn the instantaneous DAG and the lagged effects of a time series."""
    design = Design(read(data), lags, intercept=intercept, standardize=standardize)
    free = score == "unit-free"
    if lambda_w is None or lambda_a is None:
        w, a = default_strengths(design, 1.0 if free else None)
        lambda_w, lambda_a = (
            w if lambda_w is None else lambda_w,
            a if lambda_a is None else lambda_a,
        )
    fit = GaussianLikelihood() if free else LeastSquares()
    signs = [] if signed is True else [NonNegative(a=not signed)]
    problem = Problem(
        design,
        objective=fit + L1(lambda_w, lambda_a, unit_free=free),
        constraints=[*signs, *constraints, Acyclic()],
    )
    result = problem.solve(backend, time_limit, seed=seed)
    return replace(result, settings={**result.settings, "lambda_w": lambda_w, "lambda_a": lambda_a})
