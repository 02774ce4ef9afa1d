"""`discover`: check the data, choose a formulation, and say why."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Literal, Unpack

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.checks import checked_count
from cvxdag.core.findings import Finding
from cvxdag.core.text import counted, printable
from cvxdag.data import Dataset, Design
from cvxdag.data.options import ReadKeywords
from cvxdag.errors import BackendError, FitWarning, FormulationError
from cvxdag.inference.adjustments import Adjustments
from cvxdag.model.terms.base import Constraint
from cvxdag.recipes.discovery.candidates import Comparison, ScoredModel, Standings
from cvxdag.recipes.discovery.choices import PINNED, Choice, learn_call
from cvxdag.recipes.discovery.consensus import tally
from cvxdag.recipes.discovery.preparation import Prepared
from cvxdag.recipes.discovery.verdict import Checks, model_choices, plausible, restricted
from cvxdag.recipes.learn import GRACE_SECONDS, check_keywords, stated
from cvxdag.recipes.presets import Preset, ScoreName, Signed, listed_constraints
from cvxdag.recipes.selection import ModelSelection, Selection
from cvxdag.results.result import Result

# The shares of a time limit by which the lags, and all the comparisons, must have ended.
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
    the residuals of the best. If those fail, it reports only what most formulations agree on.

    Parameters
    ----------
    data : array, DataFrame, path, or a list of them
        Rows are time steps and columns are series. A list holds separate recordings.
    lags : int or "auto"
        The number of lags, as for `learn`.
    constraints : list of Constraint
        Prior knowledge, which every formulation respects.
    score, signed, hidden, hidden_in, errors : optional
        As for `learn`. One that is given is pinned, and the others are chosen.
    min_strength : float
        As for `learn`.
    consensus : bool, optional
        Report only the pairs that most formulations agree on. By default, if no model fits well.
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
        The options of `read`. `levels`, `season`, `shifts`, `spikes` and `detrend` are chosen
        unless they are given; False turns one off.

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
    knowledge = listed_constraints(constraints)
    recipes = [
        Preset(None, None, sign, name, knowledge)
        for name in (_SCORES if score is None else [score])
        for sign in (_SIGNS if signed is None else [signed])
    ]
    place = hidden_in or "noise"
    given = Adjustments(1 if hidden is None else hidden, place, errors or "classical", min_strength)
    if lags != "auto":
        checked_count("lags", lags, 0, ", or 'auto'")
    if consensus not in (None, False, True):
        raise ValueError(f"consensus must be True, False or None, not {consensus!r}")
    search = ModelSelection(None if isinstance(lags, str) else lags, max_lags, None, n_jobs)
    check_keywords(discover, reading)
    Run(time_limit, seed)

    prepared = Prepared.of(data, reading, search.lags or 0)
    if hidden:
        given.check(len(prepared.dataset.names))
    with Run(time_limit, seed, progress) as run:
        comparison = Comparison(recipes, run.part(_COMPARISON_SHARE * run.remaining), n_jobs)
        selection = _lags(prepared.dataset, search, recipes, run.part(_LAGS_SHARE * run.remaining))
        design = selection.design
        places = [hidden_in] if hidden_in else ["noise", "observations"][: 1 + bool(design.P)]
        standings = comparison.standings(design, hidden, places)
        best = standings.best
        with threads_for(design.D):
            checks = Checks.of(best)
        by_votes = bool(checks.faults) if consensus is None else consensus
        voters = (
            _all_voters(comparison, standings, prepared)
            if by_votes
            else plausible(standings.rivals)
        )
        votes, stopped = tally(voters, design), selection.stopped or comparison.run.stopped

        recipe = best.candidate.recipe
        adjustments = replace(
            given, hidden=best.candidate.hidden, hidden_in=best.candidate.hidden_in
        )
        if errors is None and (checks.understated or checks.faults) and recipe.score in _SCORES:
            adjustments = replace(adjustments, errors="robust")
        if by_votes:
            recipe = restricted(standings.rivals[-1].candidate.recipe, votes, design)
            design = adjustments.applied(design, run, recipe.problem)
        else:
            design = adjustments.marked(best.design)
    left = None if time_limit is None else max(run.remaining, _FINAL_SHARE * time_limit)
    if run.stopped == "interrupt":
        left = GRACE_SECONDS
    before = run.elapsed
    result = recipe.problem(design).solve("auto", left, seed=seed, progress=progress)

    edges = f"those that most of {counted(votes.voters, 'formulation')} agree on"
    pins = {"score": score, "signed": signed, "hidden": hidden}
    choices = [
        *prepared.choices,
        _lag_choice(selection),
        *model_choices(standings, recipe, pins, by_votes),
        Choice("errors", adjustments.errors, PINNED if errors else checks.on_errors()),
        Choice(
            "edges",
            edges if by_votes else "those of the best formulation",
            checks.evidence() if consensus is None else PINNED,
        ),
    ]
    settings = selection.settings() | _settings(recipe, adjustments, design, prepared, seed)
    settings["choices"] = [asdict(choice) for choice in choices]
    settings["time_limit"] = None if time_limit is None else float(time_limit)
    if not quiet:
        print(*(printable(str(line)) for line in [*choices, settings["call"]]), sep="\n")
    doubts = _doubts(checks, by_votes, stopped)
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return replace(
        result,
        settings={**result.settings, **settings},
        stopped=stopped or result.stopped,
        warnings=(*result.warnings, *doubts),
        seconds=before + result.seconds,
        _votes=votes,
    )


def _all_voters(comparison: Comparison, standings: Standings, data: Prepared) -> list[ScoredModel]:
    """Without a model to trust, half of the votes come from the series with nothing removed."""
    bare = standings.plain
    if bare and data.unprepared is not None and not comparison.run.stopped:
        bare = comparison.each_recipe(Design(data.unprepared, standings.best.design.P))
    return standings.rivals if bare is standings.rivals else [*bare, *standings.rivals]


def _settings(
    recipe: Preset, adjustments: Adjustments, design: Design, data: Prepared, seed: int
) -> dict[str, Any]:
    """Return the entries of `Result.settings` that state the formulation, and its call."""
    settings = stated(recipe, adjustments, design)
    call = {"lags": design.P, **settings, **data.options}
    call.pop("proof_covers", None)
    call |= {k: v for k, v in [("seed", seed), ("constraints", list(recipe.constraints))] if v}
    settings["lambda_w"], settings["lambda_a"] = recipe.strengths(design)
    return settings | {"call": learn_call(call)}


def _lags(dataset: Dataset, search: ModelSelection, recipes: list[Preset], run: Run) -> Selection:
    """Choose the lags under the least restrictive formulation that the constraints suit."""
    design = Design(dataset, search.reach(dataset))
    for recipe in recipes[:0:-1]:
        with suppress(FormulationError, BackendError):
            return search.choose(recipe, design, run, Adjustments())
    return search.choose(recipes[0], design, run, Adjustments())


def _lag_choice(selection: Selection) -> Choice:
    scores, P = {entry.lags: entry.score for entry in selection.lag_scores}, selection.design.P
    evidence = f"the lowest BIC from {min(scores)} to {max(scores)}" if scores else PINNED
    if P - 1 in scores:
        evidence += f", {scores[P - 1] - scores[P]:,.0f} lower than with {P - 1}"
    return Choice("lags", str(P), evidence)


def _doubts(checks: Checks, by_votes: bool, stopped: str | None) -> list[Finding]:
    doubts = []
    if stopped:
        text = (
            f"the comparisons were cut short ({stopped}); the choices are the best that were tried"
        )
        doubts.append(Finding.of("cut short", (), text))
    if checks.faults:
        text = f"no model fits well: {checks.evidence()}. "
        text += "Only the pairs that most formulations agree on are reported. " * by_votes
        doubts.append(
            Finding.of("poor fit", (), text, "Treat the edges as leads: links() ranks them")
        )
    return doubts
