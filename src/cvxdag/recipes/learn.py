"""`learn`: the usual formulations in one call."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any, Literal, Unpack

from cvxdag.backends.base import Backend
from cvxdag.backends.choice import named
from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.options import (
    FitOptions,
    PenaltyName,
    ProblemOptions,
    ScoreName,
    Signed,
    TermOptions,
)
from cvxdag.core.text import suggestion
from cvxdag.data import Design, ReadOptions, read
from cvxdag.data.options import ReadKeywords
from cvxdag.diagnostics.assumptions import broken_assumptions
from cvxdag.errors import BackendError
from cvxdag.inference.adjustments import check_hidden, remove_hidden_causes, with_options
from cvxdag.model.terms.among import Among
from cvxdag.model.terms.base import Constraint
from cvxdag.problem import PREPARATION_SHARE, warn
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.selection.lags import choose_lags, longest_design
from cvxdag.recipes.selection.penalties import penalty_path
from cvxdag.results.result import Result

# The final fit's time limit, after Ctrl-C has ended the steps before it.
_GRACE_SECONDS = 1.0


def learn(
    data: Any,
    lags: int | Literal["auto"] = 1,
    *,
    lambda_w: float | None = None,
    lambda_a: float | None = None,
    signed: Signed = False,
    score: ScoreName = "least-squares",
    penalty: PenaltyName = "lasso",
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
    by_recording: bool = False,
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
        The penalties on W and on A, used as given. The lasso's defaults are ``0.5·√(log N / T)``
        and ``√(log(NP) / T)``, times the noise variance under least squares. With
        ``penalty="count"`` they are the prices of an edge, and the defaults follow the data.
    signed : bool, "lags" or "auto"
        Allow no negative effects, any, or negative lagged effects. ``"auto"`` allows them between
        the series that are clearly opposed in the data: see `DataSigns`.
    score : {"least-squares", "unit-free", "huber", "absolute"}
        The misfit. Least squares assumes noise of one size in all series. ``"unit-free"`` fits a
        variance for each. The last two resist outliers.
    penalty : {"lasso", "count"}
        Penalise the size of each weight, and then drop the weak edges. Or charge a price for each
        edge, as `EdgeCount` does, and report the minimiser's own edges. ``"count"`` works with
        every score but ``"absolute"``.
    constraints : list of Constraint
        Prior knowledge, such as `Forbid`, `Tiers` and `MaxCauses`, or any other constraint.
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
    by_recording : bool
        Let the recordings share the edges, and give each its own weights, levels and noise. The
        score is then unit-free, and the penalty a count. See `Result.recordings`.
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
    preset, options = Preset.from_arguments(locals()), FitOptions.from_arguments(locals())
    if not isinstance(backend, Backend | str):
        raise BackendError(f"backend must be a name or an instance of Backend, not {backend!r}")
    if isinstance(backend, str) and backend != "auto":
        named(backend)
    check_before_reading(learn, options, reading)

    dataset = read(data, **reading)
    check_hidden(hidden, len(dataset.names))
    design = longest_design(dataset, options)
    with Run(time_limit, seed, progress) as run:
        stage = run.part(PREPARATION_SHARE * run.remaining)
        lag_stage = stage.part(stage.remaining / 2) if select else stage
        design, lag_scores = choose_lags(preset, design, options, lag_stage)
        stopped = lag_stage.stopped if lag_scores else None
        if hidden:
            design = remove_hidden_causes(design, options, preset.terms(design), stage)
        design = with_options(design, options)
        path = penalty_path(preset, design, select, stage, n_jobs) if select else []
        if hidden or select:
            stopped = stage.stopped or stopped
    best = next(((point.lambda_w, point.lambda_a) for point in path if point.chosen), None)
    chosen = preset.at(*(best or preset.strengths(design)))
    problem = chosen.problem(design)
    problem._lags_chosen, left = bool(lag_scores), time_limit
    if lag_scores or select or hidden or run.stopped == "interrupt":
        left = final_time_limit(run, 1 - PREPARATION_SHARE)
    before = run.elapsed
    result = problem.solve(backend, left, seed=seed, progress=progress, certify=certify)

    doubts: list[str] = []
    if not (result.stopped or stopped):
        raised = {getattr(text, "code", "") for text in result.warnings}
        with threads_for(design.D):
            quadratic = preset.terms(design) if score in ("least-squares", "unit-free") else None
            doubts += broken_assumptions(problem, result.graph, raised, quadratic, run)
    if stopped:
        doubts.append(
            f"the selection was cut short ({stopped}); the lags and penalties are the best "
            "of those that were tried"
        )
    settings = selected(chosen, design, lag_scores) | stated(preset, options, design)
    if path:
        settings |= {"penalty_path": [asdict(point) for point in path], "criterion": select}
    settings |= _next_step((*result.warnings, *doubts), lags)
    settings["time_limit"] = None if time_limit is None else float(time_limit)
    return amended(result, before, stopped, doubts, settings)


def _next_step(warnings: tuple[str, ...], lags: int | str) -> dict[str, str]:
    """Return the entry of `Result.settings` that names the one command to try after warnings."""
    codes = {getattr(text, "code", "cut short") for text in warnings}
    # `discover` has no remedy for these two.
    if codes <= {"cut short", "collinear"}:
        return {}
    if lags == "auto" or "autocorrelation" in codes:
        return {"next": "cd.discover(data), or cvxdag discover FILE"}
    return {"next": f"cd.discover(data, lags={lags}), or cvxdag discover FILE --lags {lags}"}


def final_time_limit(run: Run, least_share: float) -> float | None:
    """Return the final fit's time: what is left of the run, and at least a share of its limit."""
    if run.stopped == "interrupt":
        return _GRACE_SECONDS
    return max(run.remaining, least_share * run.time_limit) if run.time_limit < math.inf else None


def amended(
    result: Result,
    seconds: float,
    stopped: str | None,
    doubts: Sequence[str],
    settings: dict[str, Any],
) -> Result:
    """Add to a result what the steps before its fit took and found, and warn of the doubts."""
    return replace(
        result,
        settings={**result.settings, **settings},
        stopped=stopped or result.stopped,
        warnings=(*result.warnings, *warn(doubts)),
        seconds=seconds + result.seconds,
    )


def selected(preset: Preset, design: Design, lag_scores: dict[int, float]) -> dict[str, Any]:
    """Return the entries of `Result.settings` for the penalties and the comparison of lags."""
    w, a = preset.strengths(design)
    scores = [{"lags": lags, "score": score} for lags, score in lag_scores.items()]
    return {"lambda_w": w, "lambda_a": a, **({"lag_scores": scores} if scores else {})}


def stated(preset: Preset, options: ProblemOptions, design: Design) -> dict[str, Any]:
    """Return the entries of `Result.settings` that describe a formulation."""
    signed = preset.signed if isinstance(preset.signed, str) else bool(preset.signed)
    found: dict[str, Any] = {"score": preset.score, "signed": signed}
    recorded = {*found, "lambda_w", "lambda_a", "lags", "intercept", "standardize"}
    for source, kind in [(preset, TermOptions), (options, ProblemOptions)]:
        for option in fields(kind):
            value = getattr(source, option.name)
            if option.name not in recorded and value != option.default:
                found[option.name] = value
    earlier = {
        "the fitted levels, cycles and shifts": design.dataset.restore.baseline is not None,
        "the fitted hidden causes": options.hidden > 0,
        "the signs that the data suggested": signed == "auto",
        "the list of allowed pairs": any(isinstance(term, Among) for term in preset.constraints),
    }
    if given := [step for step, taken in earlier.items() if taken]:
        found["proof_covers"] = f"the choice of the graph, given {' and '.join(given)}"
    return found


def check_before_reading(
    caller: Callable[..., Any], options: FitOptions, reading: ReadKeywords
) -> None:
    """Refuse a bad time limit, seed or reading option, and suggest a name for an unknown one."""
    known = [*inspect.signature(caller).parameters][:-1] + [f.name for f in fields(ReadOptions)]
    for name in reading:
        if name not in known:
            raise ValueError(f"{caller.__name__} has no option {name!r}.{suggestion(name, known)}")
    ReadOptions(**reading)
    Run(options.time_limit, options.seed)
