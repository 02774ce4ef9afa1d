"""The usual formulations, stated by a few options."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

from cvxdag.core.checks import checked_count
from cvxdag.data import Design, read
from cvxdag.data.options import ReadKeywords
from cvxdag.errors import FormulationError
from cvxdag.inference.adjustments import Adjustments
from cvxdag.model.noise import default_strengths
from cvxdag.model.terms.acyclic import Acyclic
from cvxdag.model.terms.base import Constraint, Penalty, Term
from cvxdag.model.terms.box import NonNegative
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.robust import AbsoluteDeviations, Huber
from cvxdag.model.terms.signs import DataSigns
from cvxdag.model.terms.squares import GaussianLikelihood, LeastSquares
from cvxdag.problem import Problem

ScoreName = Literal["least-squares", "unit-free", "huber", "absolute"]
Signed = bool | Literal["lags", "auto"]


_SCORES: dict[str, type[Penalty]] = {
    "least-squares": LeastSquares,
    "unit-free": GaussianLikelihood,
    "huber": Huber,
    "absolute": AbsoluteDeviations,
}


@dataclass(frozen=True)
class Preset:
    """One of the usual formulations, apart from any data. See `learn` for the fields."""

    lambda_w: float | None
    lambda_a: float | None
    signed: Signed
    score: ScoreName
    constraints: tuple[Constraint, ...]

    def __post_init__(self) -> None:
        for name, value in [("lambda_w", self.lambda_w), ("lambda_a", self.lambda_a)]:
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (number and 0 <= value < math.inf):
                raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}")
        if self.signed not in (False, "lags", "auto", True):
            raise ValueError(f"signed must be False, 'lags', 'auto' or True, not {self.signed!r}")
        if self.score not in list(_SCORES):
            raise ValueError(f"score must be one of {', '.join(_SCORES)}, not {self.score!r}")
        for term in self.constraints:
            if not isinstance(term, Constraint):
                raise FormulationError(
                    f"constraints must hold terms such as Forbid('a', 'b'), not {term!r}"
                )

    def at(self, lambda_w: float, lambda_a: float) -> "Preset":
        """Return the recipe with other penalties."""
        return replace(self, lambda_w=lambda_w, lambda_a=lambda_a)

    def strengths(self, design: Design) -> tuple[float, float]:
        """Return λ_w and λ_a: as given, or else the defaults in the unit of the score."""
        w, a = self.lambda_w, self.lambda_a
        if w is None or a is None:
            score, unit = _SCORES[self.score](), 1.0 if self.score == "unit-free" else None
            if isinstance(score, Huber | AbsoluteDeviations):
                unit = score.penalty_unit(design)
            usual_w, usual_a = default_strengths(design, unit)
            w, a = usual_w if w is None else w, usual_a if a is None else a
        return float(w), float(a)

    def problem(self, design: Design) -> Problem:
        """State the formulation on some data."""
        penalty = L1(*self.strengths(design), unit_free=self.score == "unit-free")
        terms = list(self.constraints)
        if self.signed == "auto":
            terms.insert(0, DataSigns())
        elif not self.signed or self.signed == "lags":
            terms.insert(0, NonNegative(a=not self.signed))
        if not any(isinstance(term, Acyclic) for term in terms):
            terms.append(Acyclic())
        return Problem(design, objective=_SCORES[self.score]() + penalty, constraints=terms)


def formulate(
    data: Any,
    lags: int = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: Signed = False,
    score: ScoreName = "least-squares",
    constraints: Iterable[Constraint] = (),
    intercept: bool = True,
    standardize: bool = False,
    hidden: int = 0,
    hidden_in: Literal["noise", "observations"] = "noise",
    errors: Literal["classical", "robust"] = "classical",
    min_strength: float = 0.0,
    **reading: Unpack[ReadKeywords],
) -> Problem:
    """Return the `Problem` that `learn` solves with the same arguments, without solving it.

    Parameters
    ----------
    data, lags, lambda_w, lambda_a, signed, score, constraints, intercept, standardize
        As for `learn`.
    hidden, hidden_in, errors, min_strength
        Likewise.
    **reading
        The options of `read`.

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1).data
    >>> cd.formulate(data, lags=1, lambda_w=0.1, lambda_a=0.2).objective
    LeastSquares() + L1(w=0.1, a=0.2)
    """
    recipe = Preset(lambda_w, lambda_a, signed, score, listed_constraints(constraints))
    checked_count("lags", lags, 0)
    adjustments = Adjustments(hidden, hidden_in, errors, min_strength)
    design = Design(read(data, **reading), lags, intercept=intercept, standardize=standardize)
    return recipe.problem(adjustments.applied(design, None, recipe.problem))


def listed_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if isinstance(constraints, Term | str) or not isinstance(constraints, Iterable | None):
        constraints = [constraints]
    return tuple(constraints or ())
