"""`learn`: the usual formulations in one call."""

import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from cvxdag.backends.base import Backend
from cvxdag.backends.registry import named
from cvxdag.data import Design, ReadOptions, read
from cvxdag.data.messages import suggestion
from cvxdag.errors import BackendError, FitWarning, FormulationError
from cvxdag.problem import Problem
from cvxdag.result import Result
from cvxdag.run import Run
from cvxdag.selection import Search
from cvxdag.terms.acyclic import Acyclic
from cvxdag.terms.base import Constraint, Penalty, Term
from cvxdag.terms.box import NonNegative
from cvxdag.terms.defaults import default_strengths
from cvxdag.terms.l1 import L1
from cvxdag.terms.robust import AbsoluteDeviations, Huber
from cvxdag.terms.squares import GaussianLikelihood, LeastSquares

ScoreName = Literal["least-squares", "unit-free", "huber", "absolute"]

_SCORES: dict[str, type[Penalty]] = {
    "least-squares": LeastSquares,
    "unit-free": GaussianLikelihood,
    "huber": Huber,
    "absolute": AbsoluteDeviations,
}
# The rest of a time limit belongs to the final fit.
_SELECTION_SHARE = 0.7
# What the final fit may take after Ctrl-C has ended the selection.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class Recipe:
    """One of the usual formulations, apart from any data. See `learn` for the fields."""

    lambda_w: float | None
    lambda_a: float | None
    signed: bool | Literal["lags"]
    score: ScoreName
    constraints: tuple[Constraint, ...]

    def __post_init__(self) -> None:
        for name, value in [("lambda_w", self.lambda_w), ("lambda_a", self.lambda_a)]:
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (number and 0 <= value < math.inf):
                raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}")
        if self.signed not in (False, "lags", True):
            raise ValueError(f"signed must be False, 'lags' or True, not {self.signed!r}")
        if self.score not in list(_SCORES):
            raise ValueError(f"score must be one of {', '.join(_SCORES)}, not {self.score!r}")
        for term in self.constraints:
            if not isinstance(term, Constraint):
                raise FormulationError(
                    f"constraints must hold terms such as Forbid('a', 'b'), not {term!r}"
                )

    def at(self, lambda_w: float, lambda_a: float) -> "Recipe":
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
        if not self.signed or self.signed == "lags":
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
    signed: bool | Literal["lags"] = False,
    score: ScoreName = "least-squares",
    constraints: Iterable[Constraint] = (),
    intercept: bool = True,
    standardize: bool = False,
    **reading: Any,
) -> Problem:
    """Return the `Problem` that `learn` solves with the same arguments, without solving it."""
    recipe = Recipe(lambda_w, lambda_a, signed, score, _listed(constraints))
    _check_lags(lags, "a whole number from 0")
    dataset = read(data, **reading)
    return recipe.problem(Design(dataset, lags, intercept=intercept, standardize=standardize))


def learn(
    data: Any,
    lags: int | Literal["auto"] = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: bool | Literal["lags"] = False,
    score: ScoreName = "least-squares",
    constraints: Iterable[Constraint] = (),
    intercept: bool = True,
    standardize: bool = False,
    backend: Backend | str = "auto",
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    certify: bool = False,
    max_lags: int | None = None,
    select: Literal["ebic", "cv"] | None = None,
    n_jobs: int | None = None,
    **reading: Any,
) -> Result:
    """Learn the instantaneous DAG and the lagged effects of a time series.

    Parameters
    ----------
    data : array, DataFrame, path, or a list of them
        Rows are time steps and columns are series. A list holds separate recordings.
    lags : int or "auto"
        The number of lags P; 0 gives the static model. ``"auto"`` compares 0 to `max_lags` by
        the extended BIC, on the same rows, and keeps the scores in ``settings["lag_scores"]``.
    lambda_w, lambda_a : float, optional
        The lasso penalties on W and on A, used as given. The defaults are ``0.5·√(log N / T)``
        and ``√(log(NP) / T)``, times the noise variance under least squares.
    signed : bool or "lags"
        Allow no negative effects, negative lagged effects, or any.
    score : {"least-squares", "unit-free", "huber", "absolute"}
        The misfit. Least squares assumes noise of one size in all series. ``"unit-free"`` fits a
        variance for each. The last two resist outliers.
    constraints : list of Constraint
        Prior knowledge, such as `Forbid`, `Require` and `Tiers`, or any other constraint.
    intercept : bool
        Fit an unpenalised constant for each series.
    standardize : bool
        Divide each series by its standard deviation first. Weights are then in those units.
    backend : {"auto", "multipliers", "subsets", "conic"}, a registered name or an instance
        ``"auto"`` proves optimality when that is quick, and otherwise uses the multipliers.
    time_limit : float, optional
        Seconds for the selection and the fit together, once the data are read. The best DAG so
        far is then returned with a warning, as it is on Ctrl-C.
    seed : int
        The seed of the search.
    progress : bool, optional
        Show a bar on standard error. By default, only for a long run at a terminal.
    certify : bool
        Compute a lower bound, and so a gap, even if the backend gives none.
    max_lags : int, optional
        The most lags that ``lags="auto"`` tries. By default 8, or fewer for short or wide data.
    select : {"ebic", "cv"}, optional
        Choose the penalties that were not given, by the extended BIC or by time-ordered
        cross-validation. The path is kept in ``settings["penalty_path"]``.
    n_jobs : int, optional
        The joblib workers for the selection. By default a thread for each core.
    **reading
        The options of `read`, such as `columns`, `time`, `missing`, `log` and `difference`.

    Returns
    -------
    Result
        After a selection it is the same as a direct fit at the chosen settings.

    Raises
    ------
    InputError
        If the data cannot be read or fitted.
    ValueError
        If a setting is impossible. That is found before the data are read.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit. The texts are also kept in ``result.warnings``.

    Examples
    --------
    >>> import cvxdag as cd
    >>> result = cd.learn(cd.simulate(N=5, T=2000, lags=1).data, lags=1)
    >>> result.graph.W.shape
    (5, 5)
    """
    recipe = Recipe(lambda_w, lambda_a, signed, score, _listed(constraints))
    automatic = isinstance(lags, str) and lags == "auto"
    if not automatic:
        _check_lags(lags, "a whole number from 0, or 'auto'")
    search = Search(None if isinstance(lags, str) else lags, max_lags, select, n_jobs)
    if select and lambda_w is not None and (lambda_a is not None or lags == 0):
        raise ValueError(f"select={select!r} has nothing to choose: every penalty was given")
    _check_solving(backend, intercept=intercept, standardize=standardize, certify=certify)
    _check_keywords(reading)
    Run(time_limit, seed)

    dataset = read(data, **reading)
    design = Design(dataset, search.reach(dataset), intercept=intercept, standardize=standardize)
    with Run(time_limit, seed, progress) as run:
        chosen = search.choose(recipe, design, run.part(_SELECTION_SHARE * run.remaining))
    left = time_limit
    if run.stopped == "interrupt":
        left = _GRACE_SECONDS
    elif time_limit is not None and (automatic or select):
        left = max(run.remaining, (1 - _SELECTION_SHARE) * time_limit)
    problem = recipe.at(chosen.lambda_w, chosen.lambda_a).problem(chosen.design)
    before = run.elapsed
    result = problem.solve(backend, left, seed=seed, progress=progress, certify=certify)

    doubts = []
    if chosen.stopped:
        doubts.append(
            f"the selection was cut short ({chosen.stopped}); the lags and penalties are the best "
            "of those that were tried"
        )
        warnings.warn(doubts[0], FitWarning, stacklevel=2)
    return replace(
        result,
        settings={
            **result.settings,
            "score": score,
            "signed": "lags" if signed == "lags" else bool(signed),
            "time_limit": None if time_limit is None else float(time_limit),
            **chosen.settings(),
        },
        stopped=chosen.stopped or result.stopped,
        warnings=(*result.warnings, *doubts),
        seconds=before + result.seconds,
    )


def _listed(constraints: Any) -> tuple[Constraint, ...]:
    if isinstance(constraints, Term | str) or not isinstance(constraints, Iterable | None):
        constraints = [constraints]
    return tuple(constraints or ())


def _check_lags(lags: object, wanted: str) -> None:
    if isinstance(lags, bool) or not isinstance(lags, numbers.Integral) or int(lags) < 0:
        raise ValueError(f"lags must be {wanted}, not {lags!r}")


def _check_keywords(reading: dict[str, Any]) -> None:
    """Refuse a misspelt keyword. The reader would know only its own to suggest."""
    known = [*inspect.signature(learn).parameters][:-1] + [f.name for f in fields(ReadOptions)]
    for name in reading:
        if name not in known:
            raise ValueError(f"learn has no option {name!r}.{suggestion(name, known)}")
    ReadOptions(**reading)


def _check_solving(backend: object, **flags: object) -> None:
    if not isinstance(backend, Backend | str):
        raise BackendError(f"backend must be a name or an instance of Backend, not {backend!r}")
    if isinstance(backend, str) and backend != "auto":
        named(backend)
    for name, value in flags.items():
        if value not in (False, True):
            raise ValueError(f"{name} must be True or False, not {value!r}")
