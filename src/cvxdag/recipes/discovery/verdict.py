"""From the compared fits to the formulation that is solved: by likelihood, or by agreement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.model.terms.among import Among
from cvxdag.recipes.discovery.candidates import Fit
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.discovery.consensus import agreed
from cvxdag.recipes.usual import Recipe
from cvxdag.results.diagnostics.noise import Noise
from cvxdag.results.graph.links import Votes

_WINDOWS = 5000
# Where a model fits well, one whose BIC is higher by this for each value is not plausible.
_IMPLAUSIBLE = 0.5
_SIGNS = {False: "no negative effects", "auto": "from the data", "lags": "any lagged", True: "any"}


@dataclass(frozen=True)
class Checks:
    """What the residuals of the best fit show: faults of the model, and of its standard errors."""

    faults: tuple[str, ...] = ()
    understated: float | None = None
    made: bool = True

    @classmethod
    def of(cls, design: Design, fit: Fit) -> "Checks":
        """Test the residuals for independence, over time and of each other."""
        if (noise := Noise.of(design, fit.graph, _WINDOWS)) is None:
            return cls(made=False)
        found = {
            "residuals follow their own past": noise.memory(design.P),
            "residuals are not independent in size": noise.dependence(),
        }
        faults = [f"{text}, with a correlation up to {r:.2f}" for text, r in found.items() if r]
        return cls(tuple(faults), noise.understated())

    def on_errors(self) -> str:
        """Say whether classical standard errors can be trusted."""
        if self.understated:
            return f"classical ones are {self.understated:.1f} times too small"
        return "no model fits well" if self.faults else "no sign that they are too small"

    def evidence(self) -> str:
        """Say what was found."""
        clean = "the residuals look independent" if self.made else "too few rows to check the fit"
        return "; ".join(self.faults) or clean


def plausible(fits: Sequence[Fit], best: Fit, design: Design) -> list[Fit]:
    """Return the fits with the best one's hidden causes that the likelihood does not rule out."""
    return [
        fit
        for fit in fits
        if replace(fit.candidate, recipe=best.candidate.recipe) == best.candidate
        and fit.bic <= best.bic + _IMPLAUSIBLE * design.T * design.N
    ]


def restricted(recipe: Recipe, votes: Votes, design: Design) -> Recipe:
    """Confine a recipe to the pairs that the votes agree on, and those that it requires."""
    N, names = design.N, design.names
    required = recipe.problem(design).required.reshape(-1, N, N).any(axis=0)
    pairs = [(names[i], names[j]) for i, j in np.argwhere(agreed(votes) | required)]
    return replace(recipe, constraints=(*recipe.constraints, Among(pairs)))


def model_choices(
    fits: Sequence[Fit], best: Fit, recipe: Recipe, pinned: Sequence[str], by_votes: bool
) -> list[Choice]:
    """Explain the hidden causes, the score and the signs by the BIC of their best alternative."""
    chosen = best.candidate

    def margin(topic: str, rivals: Sequence[Fit], rival: str) -> str:
        if topic in pinned:
            return PINNED
        if by_votes and topic != "hidden":
            return "the least restrictive, since the likelihood is no guide here"
        if not rivals:
            return "no other was fitted"
        gain = min(fit.bic for fit in rivals) - best.bic
        return f"BIC {abs(gain):,.0f} {'lower' if gain >= 0 else 'higher'} than with {rival}"

    others = [f for f in fits if bool(f.candidate.hidden) != bool(chosen.hidden)]
    hidden = f"{counted(chosen.hidden, 'cause')} in the {chosen.hidden_in}"
    scores = [f for f in fits if f.candidate.recipe.score != recipe.score]
    signs = [f for f in fits if bool(f.candidate.recipe.signed) != bool(recipe.signed)]
    if not recipe.signed:
        # Signs from the data are the same formulation where no pair is opposed.
        signs = [f for f in signs if f.candidate.recipe.signed is True]
    return [
        Choice(
            "hidden",
            hidden if chosen.hidden else "none",
            margin("hidden", others, "none" if chosen.hidden else "a hidden cause"),
        ),
        Choice("score", recipe.score, margin("score", scores, "another score")),
        Choice(
            "signed",
            _SIGNS[recipe.signed],
            margin("signed", signs, _SIGNS[False] if recipe.signed else "any signs"),
        ),
    ]
