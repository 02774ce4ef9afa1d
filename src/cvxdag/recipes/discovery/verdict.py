"""From the compared fits to the formulation that is solved: by likelihood, or by agreement.

When no model fits well, the likelihood often prefers the wrong formulation, and each formulation
reports false edges that make up for its own misfit. The false edges differ between formulations,
and the real ones do not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import by_lag
from cvxdag.core.options import ProblemOptions
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.graph.links import Votes, presence
from cvxdag.inference.adjustments import with_options
from cvxdag.inference.bic import bic_price
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.terms.among import Among
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.signs import associations
from cvxdag.recipes.discovery.candidates import ScoredModel, Standings, best_of
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.discovery.halves import HalfFit, pooled_strength
from cvxdag.recipes.presets import Preset

# A pair is kept if it is at least this share as strong as a typical series' strongest link.
_RELATIVE_STRENGTH = 0.15
# It must also be this share as strong as its reverse.
_AGAINST_REVERSE = 0.75
# Under unsteady noise, both halves of a split must link it in this share of the splits.
_LEAST_STABILITY = 0.75
# Up to N times this many pairs that no fit has found are ranked too.
_RUNNERS_UP = 10
# A fit is implausible if its BIC exceeds the best by this much for each cell of the data.
_IMPLAUSIBLE = 0.5
_SIGNS = {False: "no negative effects", "auto": "from the data", "lags": "any lagged", True: "any"}


def tally(fits: Sequence[ScoredModel], halves: Sequence[HalfFit], curved: Floats | None) -> Votes:
    """Pool the fits to all rows and those to halves, which weigh the same in a mean of roots.

    Among the former, a pair's strength is its mean partial R², times the share that keep it. A
    `curved` pair is at least as strong as if the halves alone had found its bend.
    """
    found = np.array([presence(fit.graph) for fit in fits])
    each = np.array([fit.strength for fit in fits])
    each = np.where(found == 0.5, np.maximum(each, each.transpose(0, 2, 1)), each)
    strength = (found * each).mean(axis=0) * found.mean(axis=0)
    if halves:
        strength = ((np.sqrt(strength) + np.sqrt(pooled_strength(halves))) / 2) ** 2
    if curved is not None:
        strength = np.maximum(strength, curved / 4)
    # The splines have no instantaneous edges, so they are left out of the shares that agree.
    found = np.array([*found, *_found(halves)])
    linked = (found + found.transpose(0, 2, 1) > 0).mean(axis=0)
    marked = None if curved is None else curved > 0
    return Votes(len(found), strength, linked, found.mean(axis=0), marked)


def _found(halves: Sequence[HalfFit]) -> list[Mask]:
    """Return the pairs (N, N) of each linear fit, with the two halves of a split side by side."""
    return [half.linear > 0 for half in halves] + [half.ranks > 0 for half in halves]


def with_runners_up(votes: Votes, design: Design) -> Votes:
    """Rank more pairs below those that any fit has found, by their association."""
    ranking = (design.remembered(associations) ** 2).reshape(-1, design.N, design.N).max(axis=0)
    ranking[(design.T * ranking < np.log(design.T)) | (votes.strength > 0)] = 0.0
    ranking.flat[np.argsort(-ranking, axis=None)[_RUNNERS_UP * design.N :]] = 0.0
    weakest = votes.strength[votes.strength > 0].min(initial=1.0)
    return replace(votes, strength=votes.strength + ranking * weakest / 2)


def agreed_pairs(votes: Votes, halves: Sequence[HalfFit], *, steady: bool) -> Mask:
    """Mark the pairs (N, N) that win the vote. `steady` is that of `ModelChecks`."""
    strength, found = votes.strength, np.array(_found(halves))
    strongest = np.maximum(strength.max(axis=0), strength.max(axis=1))
    strong = strength >= _RELATIVE_STRENGTH * strongest.mean()
    forward = strength >= _AGAINST_REVERSE * strength.T
    if len(halves) > 1:
        linked = found | found.transpose(0, 2, 1)
        # A pair that survives everywhere is measured against its own two series. Very strong links
        # elsewhere, such as those of a sum to its parts, then do not hide it.
        own = strength >= _RELATIVE_STRENGTH * np.minimum.outer(strongest, strongest)
        strong |= linked.all(axis=0) & own
        forward |= found.all(axis=0)
        if not steady:
            # Wild rows fall into one half of a split: Shah and Samworth's complementary pairs.
            strong &= (linked[::2] & linked[1::2]).mean(axis=0) >= _LEAST_STABILITY
    return strong & forward & (votes.directed > 0)


def _within_limits(pairs: Mask, strength: Floats, graph: GraphForm, D: int) -> Mask:
    """Admit the pairs (N, N) from the strongest on, as long as the limits on links leave room."""
    N, uses, room = len(pairs), graph.uses.tocsc(), graph.room
    admitted = np.zeros_like(pairs)
    for i, j in np.argwhere(pairs)[np.argsort(-strength[pairs], kind="stable")]:
        left = room - uses[:, [j * (D + N) + D + i]].toarray()[:, 0]
        if (left >= 0).all():
            admitted[i, j], room = True, left
    return admitted


def plausible(fits: Sequence[ScoredModel]) -> list[ScoredModel]:
    """Return those of the fits to one design that the likelihood does not rule out."""
    best = best_of(fits)
    return [f for f in fits if f.bic <= best.bic + _IMPLAUSIBLE * best.design.T * best.design.N]


def restricted(recipe: Preset, agreed: Mask, strength: Floats, design: Design) -> Preset:
    """Confine a recipe to the `agreed` pairs (N, N) that its limits allow, and required ones."""
    names, problem = design.names, recipe.problem(design)
    required = by_lag(problem.required_entries).any(axis=0)
    kept = agreed | required
    if graph := problem.graph_form:
        kept = _within_limits(kept, strength + required, graph, design.D)
    pairs = [(names[i], names[j]) for i, j in np.argwhere(kept)]
    return replace(recipe, constraints=(*recipe.constraints, Among(pairs)))


def has_robust_link(recipe: Preset, design: Design, run: Run) -> bool:
    """Tell whether a recipe links any two series when its edges are tested with robust errors."""
    problem = recipe.problem(with_options(design, ProblemOptions(errors="robust")))
    return bool(presence(pruned_graph(problem, low_effort_fit(problem, run)[0])).any())


def by_edge_count(recipe: Preset, design: Design) -> Preset:
    """Let the BIC choose the edges. Pruning would test the voted pairs as if none stood out."""
    price = bic_price(design.T)
    return replace(recipe, penalty="count").at(price, price)


def without_ties(constraints: Sequence[Constraint], design: Design) -> tuple[Constraint, ...]:
    """Leave out the limits that tie targets together, which would make every comparison slow."""

    def ties(term: Constraint) -> bool:
        alone = Preset(signed=True, constraints=(term,)).at(0.0, 0.0).terms(design)(design)
        problem = alone.separable if alone.graph_terms else None
        return isinstance(problem, BestSubsetProblem) and len(problem.limits.tied_room) > 0

    return tuple(term for term in constraints if not ties(term))


def model_choices(
    standings: Standings, recipe: Preset, given: Mapping[str, Any], by_votes: bool
) -> list[Choice]:
    """Explain the hidden causes, the score and the signs by the BIC of their best alternative."""
    chosen = standings.best.candidate

    def compared(gain: float | None, rival: str) -> str:
        if gain is None:
            return "no other was tried"
        return f"BIC {abs(gain):,.0f} {'lower' if gain >= 0 else 'higher'} than with {rival}"

    def margin(field: str, alternative: Any, rival: str) -> str:
        if by_votes:
            return "the least restrictive, since the agreed pairs decide"
        own, other = (
            [fit.bic for fit in standings.rivals if getattr(fit.candidate.recipe, field) == value]
            for value in (getattr(recipe, field), alternative)
        )
        return compared(min(other) - min(own) if own and other else None, rival)

    gain = standings.hidden_gain
    if chosen.hidden:
        hidden = f"{counted(chosen.hidden, 'cause')} in the {chosen.hidden_in}"
        why = compared(gain, "none")
    else:
        hidden, why = "none", compared(None if gain is None else -gain, "one")
    score = "least-squares" if recipe.score == "unit-free" else "unit-free"
    signs = (False, _SIGNS[False]) if recipe.signed else (True, "any signs")
    choices = [
        Choice("hidden", hidden, why),
        Choice("score", recipe.score, margin("score", score, score)),
        Choice("signed", _SIGNS[recipe.signed], margin("signed", *signs)),
    ]
    return [replace(c, evidence=PINNED) if c.topic in given else c for c in choices]
