"""From the compared fits to the formulation that is solved: by likelihood, or by agreement.

When no model fits well, the likelihood often prefers the wrong formulation, and each formulation
reports false edges that make up for its own misfit. The false edges differ between formulations,
and the real ones do not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Mask
from cvxdag.core.dag import by_lag
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.graph.links import Votes, presence
from cvxdag.model.terms.among import Among
from cvxdag.model.terms.signs import associations
from cvxdag.recipes.discovery.candidates import ScoredModel, Standings, best_of
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.presets import Preset

# A pair is kept if it is at least this share as strong as a typical series' strongest link.
_RELATIVE_STRENGTH = 0.1
# Up to N times this many pairs that no formulation keeps are ranked last, by their association.
_RUNNERS_UP = 10
# A fit is implausible if its BIC exceeds the best by this much for each cell of the data.
_IMPLAUSIBLE = 0.5
_SIGNS = {False: "no negative effects", "auto": "from the data", "lags": "any lagged", True: "any"}


def tally(fits: Sequence[ScoredModel], design: Design) -> Votes:
    """Pool the fits. A pair's strength is its mean partial R², times the share that keep it."""
    linked, directed, strength = np.zeros((3, design.N, design.N))
    for fit in fits:
        found = presence(fit.graph)
        linked += (found + found.T) > 0
        directed += found
        strength += found * np.where(
            found == 0.5, np.maximum(fit.strength, fit.strength.T), fit.strength
        )
    count = len(fits)
    strength *= directed / count**2
    association = (design.remembered(associations) ** 2).reshape(-1, design.N, design.N).max(axis=0)
    association[(directed > 0) | (design.T * association < np.log(design.T))] = 0.0
    association.flat[np.argsort(-association, axis=None)[_RUNNERS_UP * design.N :]] = 0.0
    strength += association * strength[strength > 0].min(initial=1.0) / 2
    return Votes(count, strength, linked / count, directed / count)


def _agreed(votes: Votes) -> Mask:
    """Mark the pairs (N, N) that half of the fits or more link, in the direction most give."""
    strongest = np.maximum(votes.strength.max(axis=0), votes.strength.max(axis=1))
    strong = votes.strength >= _RELATIVE_STRENGTH * strongest.mean()
    return strong & (votes.linked >= 0.5) & (2 * votes.directed >= votes.linked)


def plausible(fits: Sequence[ScoredModel]) -> list[ScoredModel]:
    """Return those of the fits to one design that the likelihood does not rule out."""
    best = best_of(fits)
    return [f for f in fits if f.bic <= best.bic + _IMPLAUSIBLE * best.design.T * best.design.N]


def restricted(recipe: Preset, votes: Votes, design: Design) -> Preset:
    """Confine a recipe to the pairs that the votes agree on, and those that it requires."""
    names = design.names
    required = by_lag(recipe.problem(design).required_entries).any(axis=0)
    pairs = [(names[i], names[j]) for i, j in np.argwhere(_agreed(votes) | required)]
    return replace(recipe, constraints=(*recipe.constraints, Among(pairs)))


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
    return [c if given[c.topic] is None else replace(c, evidence=PINNED) for c in choices]
