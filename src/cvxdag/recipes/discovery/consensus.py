"""What several formulations agree on.

When no model fits well, the likelihood often prefers the wrong formulation, and each formulation
reports false edges that make up for its own misfit. The false edges differ between formulations,
and the real ones do not.
"""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Mask
from cvxdag.data import Design
from cvxdag.graph.links import Votes, presence
from cvxdag.model.terms.signs import associations
from cvxdag.recipes.discovery.candidates import ScoredModel

# A pair is kept if it is at least this share as strong as a typical series' strongest link.
_RELATIVE_STRENGTH = 0.1
# Up to N times this many pairs that no formulation keeps are ranked last, by their association.
_RUNNERS_UP = 10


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


def agreed(votes: Votes) -> Mask:
    """Mark the pairs (N, N) that half of the fits or more link, in the direction most give."""
    strongest = np.maximum(votes.strength.max(axis=0), votes.strength.max(axis=1))
    strong = votes.strength >= _RELATIVE_STRENGTH * strongest.mean()
    return strong & (votes.linked >= 0.5) & (2 * votes.directed >= votes.linked)
