"""The formulation that `discover` ends with, when all recordings share their weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvxdag.backends.run import Run
from cvxdag.core.blas import threads_for
from cvxdag.core.options import FitOptions, HiddenIn
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.diagnostics.goodness_of_fit import ModelChecks, allowed_entries
from cvxdag.graph.links import Votes, presence
from cvxdag.inference.adjustments import remove_hidden_causes, with_options
from cvxdag.model.terms.base import Constraint
from cvxdag.recipes.discovery import verdict
from cvxdag.recipes.discovery.candidates import Comparison, ScoredModel, Standings
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.discovery.halves import fit_halves
from cvxdag.recipes.discovery.preparation import Prepared
from cvxdag.recipes.presets import Preset


@dataclass(frozen=True, eq=False)
class Decision:
    """What to fit last, the ranking of the pairs, and the reasons."""

    recipe: Preset
    design: Design
    options: FitOptions
    votes: Votes
    by_votes: bool
    checks: ModelChecks
    choices: list[Choice]


def decide(
    comparison: Comparison,
    design: Design,
    data: Prepared,
    constraints: tuple[Constraint, ...],
    options: FitOptions,
    given: Mapping[str, Any],
    run: Run,
) -> Decision:
    """Compare the formulations, check the best, and take a vote if it fails.

    `given` holds the arguments that the user set. The `comparison` may lack some `constraints`.
    """
    places: list[HiddenIn] = ["noise", "observations"] if design.P else ["noise"]
    places = [given["hidden_in"]] if "hidden_in" in given else places
    standings = comparison.standings(design, given.get("hidden"), places)
    best, loosest = standings.best, standings.rivals[-1].candidate.recipe
    with threads_for(design.D):
        allowed = allowed_entries(loosest.at(0.0, 0.0).problem(design))
        checks = ModelChecks.of(best.design, best.graph, allowed)
    # The comparisons left the tied limits out, so a vote shares out the links that they allow.
    tied = len(loosest.constraints) < len(constraints)
    by_votes = given.get("consensus", bool(checks.faults or tied))
    voters, designs = verdict.plausible(standings.rivals), [best.design]
    if by_votes:
        voters = _all_voters(comparison, standings, data)
        designs = [voters[0].design, voters[-1].design]
    halves = fit_halves(designs, loosest, comparison.run, comparison.n_jobs, curves=by_votes)

    options = replace(options, hidden=best.candidate.hidden, hidden_in=best.candidate.hidden_in)
    gaussian = loosest.score in ("least-squares", "unit-free")
    if gaussian and "errors" not in given and (checks.error_ratio or checks.faults):
        options = replace(options, errors="robust")
    # Halves were fitted only if edges can be counted, and quickly.
    counts = bool(halves) and gaussian and given.get("errors") != "robust"
    if counts and not (by_votes or checks.error_ratio or options.hidden or comparison.run.stopped):
        best = comparison.counted(best, loosest)
        voters = voters if best in voters else [*voters, best]
    votes = verdict.tally(voters, halves, checks.curved)
    if by_votes:
        # With no link at all in the best fit, the strongest pairs may be there by chance.
        steady = checks.steady and bool(presence(best.graph).any())
        agreed = verdict.agreed_pairs(votes, halves, steady=steady)
        recipe = replace(loosest, constraints=constraints)
        recipe = verdict.restricted(recipe, agreed, votes.strength, design)
        counts &= loosest.score == "unit-free"
        if counts and (steady or verdict.has_robust_link(recipe, best.design, comparison.run)):
            recipe = verdict.by_edge_count(recipe, design)
    else:
        recipe = replace(best.candidate.recipe, constraints=constraints)
    votes = verdict.with_runners_up(votes, design)
    if options.hidden and (by_votes or tied):
        design = remove_hidden_causes(design, options, recipe.terms(design), run)
    elif options.hidden:
        design = best.design

    edges = "those of the best formulation"
    if by_votes:
        edges = f"the strong ones that {counted(votes.voters, 'fit')} agree on"
    why = "a limit ties the series together" if tied and not checks.faults else checks.evidence()
    choices = [
        *verdict.model_choices(standings, recipe, given, by_votes),
        Choice("errors", options.errors, PINNED if "errors" in given else checks.on_errors()),
        Choice("edges", edges, PINNED if "consensus" in given else why),
    ]
    return Decision(
        recipe, with_options(design, options), options, votes, by_votes, checks, choices
    )


def _all_voters(comparison: Comparison, standings: Standings, data: Prepared) -> list[ScoredModel]:
    """Return each recipe's fit to the prepared series, and to the series with nothing removed."""
    unprepared = standings.plain
    if unprepared and data.unprepared is not None and not comparison.run.stopped:
        unprepared = comparison.each_recipe(Design(data.unprepared, standings.best.design.P))
    return standings.rivals if unprepared is standings.rivals else [*unprepared, *standings.rivals]
