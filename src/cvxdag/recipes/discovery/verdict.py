"""From the compared fits to the formulation that is solved: by likelihood, or by agreement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.dag import by_lag
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.diagnostics.noise import Noise
from cvxdag.graph.links import Votes, presence
from cvxdag.model.terms.among import Among
from cvxdag.recipes.discovery.candidates import ScoredModel, Standings, best_of
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.discovery.consensus import agreed
from cvxdag.recipes.presets import Preset

_WINDOWS = 5000
# From this many series on, more links than a DAG could hold mean that edges are patching a misfit.
_FEWEST_FOR_DENSITY = 12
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
    def of(cls, fit: ScoredModel) -> "Checks":
        """Test the residuals for independence, over time and of each other, and the density."""
        if (noise := Noise.of(fit.design, fit.graph, _WINDOWS)) is None:
            return cls(made=False)
        found = {
            "residuals follow their own past": noise.memory(fit.design.P),
            "residuals are not independent in size": noise.dependence(),
        }
        faults = [f"{text}, with a correlation up to {r:.2f}" for text, r in found.items() if r]
        N, pairs = fit.design.N, presence(fit.graph).sum()
        if N >= _FEWEST_FOR_DENSITY and pairs > N * (N - 1) / 2:
            faults.append(f"the best graph links {pairs / (N * (N - 1)):.0%} of all ordered pairs")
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


def plausible(fits: Sequence[ScoredModel]) -> list[ScoredModel]:
    """Return those of the fits to one design that the likelihood does not rule out."""
    best = best_of(fits)
    return [f for f in fits if f.bic <= best.bic + _IMPLAUSIBLE * best.design.T * best.design.N]


def restricted(recipe: Preset, votes: Votes, design: Design) -> Preset:
    """Confine a recipe to the pairs that the votes agree on, and those that it requires."""
    names = design.names
    required = by_lag(recipe.problem(design).required_entries).any(axis=0)
    pairs = [(names[i], names[j]) for i, j in np.argwhere(agreed(votes) | required)]
    return replace(recipe, constraints=(*recipe.constraints, Among(pairs)))


def model_choices(
    standings: Standings, recipe: Preset, given: Mapping[str, Any], by_votes: bool
) -> list[Choice]:
    """Explain the hidden causes, the score and the signs by the BIC of their best alternative."""
    chosen = standings.best.candidate

    def against(gain: float | None, rival: str) -> str:
        if gain is None:
            return "no other was tried"
        return f"BIC {abs(gain):,.0f} {'lower' if gain >= 0 else 'higher'} than with {rival}"

    def margin(field: str, others: Sequence[Any], rival: str) -> str:
        if by_votes:
            return "the least restrictive, since the agreed pairs decide"
        own, other = (
            [fit.bic for fit in standings.rivals if getattr(fit.candidate.recipe, field) in values]
            for values in ([getattr(recipe, field)], others)
        )
        return against(min(other) - min(own) if own and other else None, rival)

    gain = standings.hidden_gain
    if chosen.hidden:
        hidden = f"{counted(chosen.hidden, 'cause')} in the {chosen.hidden_in}"
        why = against(gain, "none")
    else:
        hidden, why = "none", against(None if gain is None else -gain, "one")
    score = "least-squares" if recipe.score == "unit-free" else "unit-free"
    signs = (False, _SIGNS[False]) if recipe.signed else (True, "any signs")
    choices = [
        Choice("hidden", hidden, why),
        Choice("score", recipe.score, margin("score", [score], score)),
        Choice("signed", _SIGNS[recipe.signed], margin("signed", signs[:1], signs[1])),
    ]
    return [c if given[c.topic] is None else replace(c, evidence=PINNED) for c in choices]
