"""`learn`: the usual formulations in one call."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, fields, replace
from typing import Any, Literal, Unpack

from cvxdag.backends.base import Backend
from cvxdag.backends.choice import named
from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.checks import checked_count
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import suggestion
from cvxdag.data import Design, ReadOptions, read
from cvxdag.data.options import ReadKeywords
from cvxdag.errors import BackendError, FitWarning
from cvxdag.inference.adjustments import Adjustments
from cvxdag.model.terms.among import Among
from cvxdag.model.terms.base import Constraint
from cvxdag.recipes.conditions import conditions, next_step
from cvxdag.recipes.presets import Preset, ScoreName, Signed, listed_constraints
from cvxdag.recipes.selection import ModelSelection
from cvxdag.results.result import Result

# The rest of a time limit belongs to the final fit.
_SELECTION_SHARE = 0.7
# What the final fit may take after Ctrl-C has ended the selection.
GRACE_SECONDS = 1.0


def learn(
    data: Any,
    lags: int | Literal["auto"] = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: Signed = False,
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
    hidden: int = 0,
    hidden_in: Literal["noise", "observations"] = "noise",
    errors: Literal["classical", "robust"] = "classical",
    min_strength: float = 0.0,
    **reading: Unpack[ReadKeywords],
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
    signed : bool, "lags" or "auto"
        Allow no negative effects, any, or negative lagged effects. ``"auto"`` allows them between
        the series that are clearly opposed in the data: see `DataSigns`.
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
    hidden : int
        The number of hidden common causes to fit and remove before the graph is learnt.
    hidden_in : {"noise", "observations"}
        Whether they push the series, whose effects then pass the push on, or are added to what is
        measured. The second also suits causes that change slowly.
    errors : {"classical", "robust"}
        The standard errors that choose and describe the edges. Robust ones hold under changing
        variance and heavy tails.
    min_strength : float
        Report only the pairs with at least this partial R², as in `Result.links`.
    **reading
        The options of `read`, such as `columns`, `log`, `difference`, `levels` and `season`.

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
    recipe = Preset(lambda_w, lambda_a, signed, score, listed_constraints(constraints))
    adjustments = Adjustments(hidden, hidden_in, errors, min_strength)
    automatic = isinstance(lags, str) and lags == "auto"
    if not automatic:
        checked_count("lags", lags, 0, ", or 'auto'")
    search = ModelSelection(None if isinstance(lags, str) else lags, max_lags, select, n_jobs)
    if select and lambda_w is not None and (lambda_a is not None or lags == 0):
        raise ValueError(
            Finding.of(
                "bad option",
                (),
                Option(select=select),
                " has nothing to choose: every penalty was given",
            )
        )
    _check_solving(backend, intercept=intercept, standardize=standardize, certify=certify)
    check_keywords(learn, reading)
    Run(time_limit, seed)

    dataset = read(data, **reading)
    adjustments.check(len(dataset.names))
    design = Design(dataset, search.reach(dataset), intercept=intercept, standardize=standardize)
    with Run(time_limit, seed, progress) as run:
        chosen = search.choose(
            recipe, design, run.part(_SELECTION_SHARE * run.remaining), adjustments
        )
    left = time_limit
    if run.stopped == "interrupt":
        left = GRACE_SECONDS
    elif time_limit is not None and (automatic or select or hidden):
        left = max(run.remaining, (1 - _SELECTION_SHARE) * time_limit)
    problem = recipe.at(chosen.lambda_w, chosen.lambda_a).problem(chosen.design)
    before = run.elapsed
    result = problem.solve(backend, left, seed=seed, progress=progress, certify=certify)

    doubts: list[str] = []
    if not (result.stopped or chosen.stopped):
        with threads_for(design.D):
            doubts += conditions(recipe, problem, result, run)
    if chosen.stopped:
        doubts.append(
            f"the selection was cut short ({chosen.stopped}); the lags and penalties are the best "
            "of those that were tried"
        )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return replace(
        result,
        settings={
            **result.settings,
            **stated(recipe, adjustments, problem.design),
            "time_limit": None if time_limit is None else float(time_limit),
            **chosen.settings(),
            **next_step((*result.warnings, *doubts), lags),
        },
        stopped=chosen.stopped or result.stopped,
        warnings=(*result.warnings, *doubts),
        seconds=before + result.seconds,
    )


def stated(recipe: Preset, adjustments: Adjustments, design: Design) -> dict[str, Any]:
    """Return the entries of `Result.settings` that describe a formulation."""
    signed, usual = recipe.signed, asdict(Adjustments())
    found: dict[str, Any] = {
        "score": recipe.score,
        "signed": signed if isinstance(signed, str) else bool(signed),
    }
    found |= {key: value for key, value in asdict(adjustments).items() if value != usual[key]}
    earlier = {
        "the fitted levels, cycles and shifts": design.dataset.restore.baseline is not None,
        "the fitted hidden causes": adjustments.hidden > 0,
        "the signs that the data suggested": signed == "auto",
        "the list of allowed pairs": any(isinstance(term, Among) for term in recipe.constraints),
    }
    if given := [step for step, taken in earlier.items() if taken]:
        found["proof_covers"] = f"the choice of the graph, given {' and '.join(given)}"
    return found


def check_keywords(function: Callable[..., Any], reading: ReadKeywords) -> None:
    """Refuse a misspelt keyword. The reader would know only its own to suggest."""
    known = [*inspect.signature(function).parameters][:-1] + [f.name for f in fields(ReadOptions)]
    for name in reading:
        if name not in known:
            raise ValueError(
                f"{function.__name__} has no option {name!r}.{suggestion(name, known)}"
            )
    ReadOptions(**reading)


def _check_solving(backend: object, **flags: object) -> None:
    if not isinstance(backend, Backend | str):
        raise BackendError(f"backend must be a name or an instance of Backend, not {backend!r}")
    if isinstance(backend, str) and backend != "auto":
        named(backend)
    for name, value in flags.items():
        if value not in (False, True):
            raise ValueError(f"{name} must be True or False, not {value!r}")
