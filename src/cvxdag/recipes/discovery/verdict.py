"""From the compared fits to the formulation that is solved: by likelihood, or by agreement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.dag import by_lag
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.diagnostics.goodness_of_fit import ModelChecks
from cvxdag.graph.links import Votes
from cvxdag.model.terms.among import Among
from cvxdag.recipes.discovery.candidates import ScoredModel, Standings, best_of
from cvxdag.recipes.discovery.choices import PINNED, Choice
from cvxdag.recipes.discovery.consensus import agreed
from cvxdag.recipes.presets import Preset

# A fit is implausible if its BIC exceeds the best by this much for each cell of the data.
_IMPLAUSIBLE = 0.5
_SIGNS = {False: "no negative effects", "auto": "from the data", "lags": "any lagged", True: "any"}


@dataclass(frozen=True)
class Checks:
    """The `ModelChecks` of the best fit, in words. `made` is False if there were too few rows."""

    faults: tuple[str, ...] = ()
    understated: float | None = None
    made: bool = True

    @classmethod
    def of(cls, fit: ScoredModel) -> "Checks":
        """Check a fit."""
        checks = ModelChecks.of(fit.design, fit.graph)
        return cls(checks.faults, checks.error_ratio) if checks else cls(made=False)

    def on_errors(self) -> str:
        """Say whether classical standard errors can be trusted."""
        if self.understated:
            return f"classical ones are up to {self.understated:.1f} times too small"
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

    def compared(gain: float | None, rival: str) -> str:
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
        Choice("score", recipe.score, margin("score", [score], score)),
        Choice("signed", _SIGNS[recipe.signed], margin("signed", signs[:1], signs[1])),
    ]
    return [c if given[c.topic] is None else replace(c, evidence=PINNED) for c in choices]
