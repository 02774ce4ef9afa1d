"""The usual formulations, stated by a few options."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, Unpack

from cvxdag.core.checks import checked_count
from cvxdag.core.options import FitOptions, PenaltyName, ScoreName, Signed, TermOptions
from cvxdag.data import Design, read
from cvxdag.data.options import ReadKeywords
from cvxdag.errors import FormulationError
from cvxdag.inference.adjustments import with_options
from cvxdag.inference.hidden import Terms
from cvxdag.model.noise import default_strengths
from cvxdag.model.terms.acyclic import Acyclic
from cvxdag.model.terms.base import Constraint, Penalty, Term
from cvxdag.model.terms.box import NonNegative
from cvxdag.model.terms.counting import EdgeCount
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.robust import AbsoluteDeviations, Huber
from cvxdag.model.terms.signs import DataSigns
from cvxdag.model.terms.squares import GaussianLikelihood, LeastSquares
from cvxdag.problem import Problem

_SCORES: dict[str, type[Penalty]] = {
    "least-squares": LeastSquares,
    "unit-free": GaussianLikelihood,
    "huber": Huber,
    "absolute": AbsoluteDeviations,
}


@dataclass(frozen=True, kw_only=True)
class Preset(TermOptions):
    """One of the usual formulations, apart from any data. See `learn` for the fields."""

    constraints: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        given: Any = self.constraints
        if isinstance(given, Term | str) or not isinstance(given, Iterable | None):
            given = [given]
        object.__setattr__(self, "constraints", tuple(given or ()))
        for term in self.constraints:
            if not isinstance(term, Constraint):
                raise FormulationError(
                    f"constraints must hold terms such as Forbid('a', 'b'), not {term!r}"
                )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        # Recordings with weights of their own have their own noise too, and share counted edges.
        own = {"score": "unit-free", "penalty": "count"} if arguments.get("by_recording") else {}
        return super().from_arguments({**arguments, **own})

    def at(self, lambda_w: float, lambda_a: float) -> "Preset":
        """Return the preset with other penalties."""
        return replace(self, lambda_w=lambda_w, lambda_a=lambda_a)

    def strengths(self, design: Design) -> tuple[float, float]:
        """Return λ_w and λ_a: as given, or else the defaults in the unit of the score."""
        w, a = self.lambda_w, self.lambda_a
        if w is None or a is None:
            usual_w, usual_a = self._defaults(design)
            w, a = usual_w if w is None else w, usual_a if a is None else a
        return float(w), float(a)

    def _defaults(self, design: Design) -> tuple[float, float]:
        if self.penalty == "count":
            graph = self.terms(design)(design).graph_form
            assert graph is not None
            return graph.prices[0, 0], graph.prices[0, design.N] if design.P else 0.0
        score, unit = _SCORES[self.score](), 1.0 if self.score == "unit-free" else None
        if isinstance(score, Huber | AbsoluteDeviations):
            unit = score.penalty_unit(design)
        return default_strengths(design, unit)

    def terms(self, design: Design) -> Terms:
        """Return the terms, with default penalties that rescale as hidden causes are removed."""
        terms = list(self.constraints)
        if self.signed == "auto":
            terms.insert(0, DataSigns())
        elif not self.signed or self.signed == "lags":
            terms.insert(0, NonNegative(a=not self.signed))
        if not any(isinstance(term, Acyclic) for term in terms):
            terms.append(Acyclic())
        return Terms(_SCORES[self.score]() + self._penalty(design), tuple(terms))

    def _penalty(self, design: Design) -> Penalty:
        if self.penalty == "count":
            return EdgeCount(self.lambda_w, self.lambda_a)
        # L1 has the same defaults as `strengths`, except under the robust scores.
        if self.score in ("huber", "absolute"):
            return L1(*self.strengths(design))
        return L1(self.lambda_w, self.lambda_a, unit_free=self.score == "unit-free")

    def problem(self, design: Design) -> Problem:
        """State the formulation on a design, with its penalties as numbers."""
        terms = self.at(*self.strengths(design)).terms(design)
        return Problem(design, objective=terms.objective, constraints=terms.constraints)


def formulate(
    data: Any,
    lags: int = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: Signed = False,
    score: ScoreName = "least-squares",
    penalty: PenaltyName = "lasso",
    constraints: Iterable[Constraint] = (),
    intercept: bool = True,
    standardize: bool = False,
    hidden: int = 0,
    hidden_in: Literal["noise", "observations"] = "noise",
    errors: Literal["classical", "robust"] = "classical",
    min_strength: float = 0.0,
    by_recording: bool = False,
    **reading: Unpack[ReadKeywords],
) -> Problem:
    """Return the `Problem` that `learn` solves with the same arguments, without solving it.

    Parameters
    ----------
    data, lags, lambda_w, lambda_a, signed, score, penalty, constraints, intercept, standardize
        As for `learn`.
    hidden, hidden_in, errors, min_strength, by_recording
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
    preset, options = Preset.from_arguments(locals()), FitOptions.from_arguments(locals())
    checked_count("lags", lags, 0)
    design = Design(read(data, **reading), lags, intercept=intercept, standardize=standardize)
    problem = preset.problem(design if hidden else with_options(design, options))
    if hidden:
        problem._request_hidden(
            options, preset.terms(design), replace(preset, constraints=()).problem
        )
    return problem
