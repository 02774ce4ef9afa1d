"""`discover`: check the data, choose a formulation, and say why."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Literal, Unpack

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.findings import Finding
from cvxdag.core.options import FitOptions, ScoreName, Signed
from cvxdag.core.text import printable
from cvxdag.data import Design
from cvxdag.data.options import ReadKeywords
from cvxdag.diagnostics.goodness_of_fit import ModelChecks
from cvxdag.diagnostics.nonlinearity import nonlinear_links
from cvxdag.errors import BackendError, FormulationError, UnboundedError
from cvxdag.inference.adjustments import check_hidden, with_options
from cvxdag.model.terms.base import Constraint
from cvxdag.recipes.discovery.candidates import Comparison
from cvxdag.recipes.discovery.choices import PINNED, Choice, as_source
from cvxdag.recipes.discovery.decision import decide
from cvxdag.recipes.discovery.far_lags import affordable, long_delay
from cvxdag.recipes.discovery.preparation import Prepared
from cvxdag.recipes.discovery.recordings import BY_RECORDING, weights_by_recording
from cvxdag.recipes.discovery.verdict import without_ties
from cvxdag.recipes.learn import amended, check_before_reading, final_time_limit, selected, stated
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.selection.lags import choose_lags, longest_design
from cvxdag.results.result import Result

# The shares of a time limit for the choice of lags, and for that and the comparisons together.
_LAGS_SHARE, _COMPARISON_SHARE = 0.25, 0.7
# The final fit has this share even if the comparisons overran.
_FINAL_SHARE = 0.1
_SCORES: tuple[ScoreName, ...] = ("least-squares", "unit-free")
_SIGNS: tuple[Signed, ...] = (False, "auto", True)


def discover(
    data: Any,
    lags: int | Literal["auto"] = "auto",
    *,
    constraints: Iterable[Constraint] = (),
    score: ScoreName | None = None,
    signed: Signed | None = None,
    hidden: int | None = None,
    hidden_in: Literal["noise", "observations"] | None = None,
    errors: Literal["classical", "robust"] | None = None,
    min_strength: float = 0.0,
    by_recording: bool | None = None,
    consensus: bool | None = None,
    max_lags: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    quiet: bool = False,
    **reading: Unpack[ReadKeywords],
) -> Result:
    """Learn a graph from data of unknown kind, choosing the options of `learn` from the data.

    It removes what the series share from outside, compares formulations by their BIC, and checks
    the residuals of the best. If those fail, the links are chosen by a vote among many fits.

    Parameters
    ----------
    data : array, DataFrame, path, or a list of them
        Rows are time steps and columns are series. A list holds separate recordings.
    lags : int or "auto"
        The number of lags, as for `learn`.
    constraints : list of Constraint
        Prior knowledge, which every formulation respects.
    score, signed, hidden, hidden_in, errors : optional
        As for `learn`. One that is given is kept, and the others are chosen.
    min_strength : float
        As for `learn`.
    by_recording : bool, optional
        As for `learn`. By default, if a test shows that the recordings disagree.
    consensus : bool, optional
        Choose the links by a vote among formulations and halves of the rows. By default, if no
        model fits well, or if a limit such as `MaxEffects` ties the series together.
    max_lags, seed, progress
        As for `learn`.
    time_limit : float, optional
        Seconds for the comparisons and the fit together, once the data are read and prepared.
    n_jobs : int, optional
        The joblib workers. By default a thread for each core, or what `joblib.parallel_config`
        sets, such as a Dask cluster. The answer does not depend on them.
    quiet : bool
        Do not print the choices.
    **reading
        The options of `read`. `levels`, `season`, `shifts`, `drift`, `spikes` and `detrend` are
        chosen unless they are given; False turns one off.

    Returns
    -------
    Result
        ``settings["choices"]`` holds each choice with its evidence, and ``settings["call"]`` the
        call of `learn` that gives the same graph. `Result.links` ranks the pairs.

    Warns
    -----
    FitWarning
        If no model fits well, and for each reason that remains to doubt the fit.

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=5, T=1000, lags=1, signed=True).data
    >>> cd.discover(data, quiet=True).lags
    1
    """
    given = {name: value for name, value in locals().items() if value is not None}
    base = Preset.from_arguments(given | {"by_recording": False})
    apart = Preset.from_arguments({"signed": True} | given | {"by_recording": True})
    # `hidden_in` may be given without `hidden`, whose value is then set by the comparison.
    options = FitOptions.from_arguments({"hidden": int(not by_recording), **given, "lags": lags})
    if by_recording and consensus:
        raise ValueError(
            "consensus compares pooled fits, so it cannot be combined with by_recording"
        )
    if consensus not in (None, False, True):
        raise ValueError(f"consensus must be True, False or None, not {consensus!r}")
    check_before_reading(discover, options, reading)

    prepared = Prepared.of(data, reading, 0 if lags == "auto" else lags)
    check_hidden(hidden or 0, len(prepared.dataset.names))
    with Run(time_limit, seed, progress) as run:
        stage = run.part(_COMPARISON_SHARE * run.remaining)
        lag_stage = run.part(_LAGS_SHARE * run.remaining)
        weights = Choice("weights", BY_RECORDING, PINNED) if by_recording else None
        if not by_recording:
            design = longest_design(prepared.dataset, options)
            untied = without_ties(base.constraints, design)
            recipes = [
                replace(base, score=name, signed=sign, constraints=untied)
                for name in (_SCORES if score is None else [score])
                for sign in (_SIGNS if signed is None else [signed])
            ]
            design, lag_scores, delay = _lags(design, options, recipes, lag_stage)
        # Each of these options asks for a pooled fit.
        pooled = (
            hidden or hidden_in or min_strength or consensus or score not in (None, "unit-free")
        )
        if by_recording is None and not pooled:
            weights = weights_by_recording(design, apart, options, stage)
        if weights and weights.choice == BY_RECORDING:
            options = replace(options, by_recording=True, hidden=0)
            return _fit_by_recording(prepared, apart, options, weights, run, quiet)
        stopped = lag_stage.stopped if lag_scores else None
        comparison = Comparison(recipes, stage, n_jobs)
        final = decide(comparison, design, prepared, base.constraints, options, given, run)
        stopped = stopped or stage.stopped
    before, left = run.elapsed, final_time_limit(run, _FINAL_SHARE)
    try:
        result = _solved(final.recipe, final.design, options, left, lag_scores)
    except UnboundedError:
        # A count of edges has no minimum if some series fix another exactly, and the lasso has.
        lasso = replace(final.recipe, penalty="lasso", lambda_w=None, lambda_a=None)
        final, before = replace(final, recipe=lasso), run.elapsed
        left = final_time_limit(run, _FINAL_SHARE)
        result = _solved(lasso, final.design, options, left, lag_scores)

    choices = [
        *prepared.choices,
        _lag_choice(lag_scores, design.P),
        *filter(None, [weights]),
        *final.choices,
    ]
    settings = _settings(
        final.recipe, final.options, final.design, prepared, lag_scores, choices, quiet
    )
    doubts = _doubts(final.checks, final.by_votes, stopped)
    doubts += filter(None, [delay, nonlinear_links(final.checks.curved, design.names)])
    return replace(amended(result, before, stopped, doubts, settings), _votes=final.votes)


def _solved(
    recipe: Preset,
    design: Design,
    options: FitOptions,
    seconds: float | None,
    lag_scores: dict[int, float],
) -> Result:
    problem = recipe.problem(design)
    problem._lags_chosen = bool(lag_scores)
    return problem.solve("auto", seconds, seed=options.seed, progress=options.progress)


def _settings(
    recipe: Preset,
    options: FitOptions,
    design: Design,
    data: Prepared,
    lag_scores: dict[int, float],
    choices: list[Choice],
    quiet: bool,
) -> dict[str, Any]:
    """Return the entries of `Result.settings`, and print the choices unless `quiet` is set."""
    settings = selected(recipe, design, lag_scores) | stated(recipe, options, design)
    settings["call"] = _call(recipe, options, design, data)
    settings["time_limit"] = None if options.time_limit is None else float(options.time_limit)
    settings["choices"] = [asdict(choice) for choice in choices]
    if not quiet:
        print(*(printable(str(line)) for line in [*choices, settings["call"]]), sep="\n")
    return settings


def _fit_by_recording(
    data: Prepared, recipe: Preset, options: FitOptions, weights: Choice, run: Run, quiet: bool
) -> Result:
    """Choose the lags again, and fit one graph with weights for each recording."""
    stage = run.part(run.remaining / 2)
    design, lag_scores = choose_lags(recipe, longest_design(data.dataset, options), options, stage)
    design, stopped = with_options(design, options), stage.stopped if lag_scores else None
    before, left = run.elapsed, final_time_limit(run, _FINAL_SHARE)
    result = _solved(recipe, design, options, left, lag_scores)
    choices = [*data.choices, _lag_choice(lag_scores, design.P), weights]
    settings = _settings(recipe, options, design, data, lag_scores, choices, quiet)
    return amended(result, before, stopped, _doubts(None, False, stopped), settings)


def _call(recipe: Preset, options: FitOptions, design: Design, data: Prepared) -> str:
    """Return the call of `learn` that gives the same graph."""
    keywords = {"lags": design.P, **stated(recipe, options, design), **data.options}
    keywords.pop("proof_covers", None)
    others: dict[str, Any] = {"lambda_w": recipe.lambda_w, "lambda_a": recipe.lambda_a}
    others |= {"seed": options.seed, "constraints": list(recipe.constraints)}
    keywords |= {name: value for name, value in others.items() if value}
    return f"cd.learn(data, {', '.join(f'{k}={as_source(v)}' for k, v in keywords.items())})"


def _lags(
    longest: Design, options: FitOptions, recipes: list[Preset], run: Run
) -> tuple[Design, dict[int, float], Finding | None]:
    """Choose the lags, among more if a long delay shows. Return a delay that is left out too."""
    design, scores = _compared_lags(longest, options, recipes, run)
    with threads_for(design.D):
        delay = long_delay(design, max(scores), run) if scores else None
    if not delay or options.max_lags or not affordable(design, delay.options["max_lags"]):
        return design, scores, delay
    longest = longest_design(design.dataset, replace(options, **delay.options))
    return *_compared_lags(longest, options, recipes, run), None


def _compared_lags(
    design: Design, options: FitOptions, recipes: list[Preset], run: Run
) -> tuple[Design, dict[int, float]]:
    """Choose the lags under the least restrictive formulation that the constraints suit."""
    for recipe in recipes[:0:-1]:
        with suppress(FormulationError, BackendError):
            return choose_lags(recipe, design, options, run)
    return choose_lags(recipes[0], design, options, run)


def _lag_choice(scores: dict[int, float], P: int) -> Choice:
    evidence = f"the lowest BIC from {min(scores)} to {max(scores)}" if scores else PINNED
    if scores and scores[P] > min(scores.values()) + 1e-3:
        evidence = f"close to {evidence}"
    if P - 1 in scores:
        evidence += f", {scores[P - 1] - scores[P]:,.0f} lower than with {P - 1}"
    return Choice("lags", str(P), evidence)


def _doubts(checks: ModelChecks | None, by_votes: bool, stopped: str | None) -> list[Finding]:
    doubts = []
    if stopped:
        text = (
            f"the comparisons were cut short ({stopped}); the choices are the best that were tried"
        )
        doubts.append(Finding.of("cut short", (), text))
    if checks and checks.faults:
        text = f"no model fits well: {checks.evidence()}. "
        text += "Only the pairs that won a vote among many fits are reported. " * by_votes
        text += "Treat the edges as leads: links() ranks them"
        doubts.append(Finding.of("poor fit", (), text))
    return doubts
