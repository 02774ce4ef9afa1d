"""The formulations that `discover` compares, and their quick fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.data import Design
from cvxdag.errors import BackendError, FormulationError
from cvxdag.recipes.selection.criteria import first_best
from cvxdag.recipes.usual import Recipe
from cvxdag.recipes.workers import parallel_map
from cvxdag.results.graph.graph import Graph
from cvxdag.results.graph.links import strengths
from cvxdag.results.hidden import CLEAR_GAIN, fit_factors, most_factors

_MOST_HIDDEN = 5


@dataclass(frozen=True)
class Candidate:
    """A score and signs, with a number of hidden causes and the place where they act."""

    recipe: Recipe
    hidden: int = 0
    hidden_in: str = "noise"


@dataclass(frozen=True, eq=False)
class Fit:
    """A candidate's graph, the strengths (N, N) of its pairs, its BIC, and the design it saw."""

    candidate: Candidate
    graph: Graph
    strength: Floats
    bic: float
    design: Design


Outcome = tuple[Graph, Floats, float, Design | None]


def _fit(design: Design, candidate: Candidate, run: Run) -> Outcome | ValueError:
    """Fit one candidate, on any worker. The design is sent back only if it has changed."""
    state, k = candidate.recipe.problem, candidate.hidden
    try:
        found = fit_factors(design, k, candidate.hidden_in, state, run)
    except (FormulationError, BackendError) as error:
        # A user's constraint may suit one score or choice of signs, and not another.
        return error
    strength = strengths(found.graph, found.design.gram, design.T)
    return found.graph, strength, found.bic, found.design if k else None


def best_of(fits: Sequence[Fit]) -> Fit:
    """Return the fit of the lowest BIC, and the earliest of those that tie."""
    return fits[first_best([fit.bic for fit in fits])]


@dataclass(frozen=True, eq=False)
class Standings:
    """The best fit, and what it was compared with.

    Attributes
    ----------
    best : Fit
    plain : list of Fit
        Every recipe with no hidden cause. Empty if hidden causes were asked for.
    rivals : list of Fit
        Every recipe, given the hidden causes that were chosen. With none, these are `plain`.
    hidden_gain : float or None
        How far hidden causes lower the BIC, if any were tried beside `plain`.
    """

    best: Fit
    plain: list[Fit]
    rivals: list[Fit]
    hidden_gain: float | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Fits of some recipes, the most restrictive first, for as long as a run allows."""

    recipes: Sequence[Recipe]
    run: Run
    n_jobs: int | None

    def each_recipe(self, design: Design) -> list[Fit]:
        """Fit every recipe that the constraints allow, with no hidden cause of its own."""
        return self._fits(design, [Candidate(recipe) for recipe in self.recipes])

    def standings(self, design: Design, hidden: int | None, places: Sequence[str]) -> Standings:
        """Find the best fit, over the numbers of hidden causes too unless `hidden` is given."""
        plain, gain = [], None
        if hidden:
            best = best_of(self._fits(design, self._scouts(self.recipes, hidden, places)))
        else:
            plain = self.each_recipe(design)
            best = without = best_of(plain)
            # With fewer than three edges in W there is nothing for a common cause to explain.
            if hidden is None and np.count_nonzero(best.graph.W) >= 3:
                best = self._with_hidden(design, without, plain, places)
                gain = None if best is without else without.bic - best.bic
            if gain is None or gain < CLEAR_GAIN:
                return Standings(without, plain, plain, gain)
        rivals = [] if self.run.stopped else self.each_recipe(best.design)
        chosen = best.candidate
        if rivals and (recipe := best_of(rivals).candidate.recipe) is not chosen.recipe:
            again = Candidate(recipe, chosen.hidden, chosen.hidden_in)
            best = best_of([best, *self._fits(design, [again])])
        return Standings(best, plain, rivals or [best], gain)

    def _with_hidden(
        self, design: Design, without: Fit, plain: list[Fit], places: Sequence[str]
    ) -> Fit:
        """Add hidden causes one at a time, until another is no clear gain."""
        # At Ledermann's bound factors fit any covariance, and so say nothing against a graph.
        most = min(most_factors(design.N - 1), _MOST_HIDDEN)
        fitted = [fit.candidate.recipe for fit in plain]
        best = without
        for k in range(1, most + 1):
            if self.run.stopped:
                break
            recipes = [best.candidate.recipe]
            scouts = self._scouts(fitted if k == 1 else recipes, k, places, recipes)
            fit = best_of(self._fits(design, scouts))
            if fit.bic > best.bic - CLEAR_GAIN:
                return fit if k == 1 else best
            best = fit
        return best

    @staticmethod
    def _scouts(
        recipes: Sequence[Recipe], k: int, places: Sequence[str], also: Sequence[Recipe] = ()
    ) -> list[Candidate]:
        """Hidden causes mislead the choice of score and signs, so a neutral recipe looks first."""
        neutral = [r for r in recipes if (r.score, r.signed) == ("unit-free", "auto")]
        scouts = [*also, *(r for r in neutral if r not in also)] or recipes
        return [Candidate(recipe, k, place) for place in places for recipe in scouts]

    def _fits(self, design: Design, candidates: list[Candidate]) -> list[Fit]:
        """Fit as many as time allows, and at least one."""
        while True:
            done = parallel_map(
                partial(_fit, design), candidates, "formulations", self.run, self.n_jobs
            )
            fits = [
                Fit(candidate, *outcome[:3], outcome[3] or design)
                for candidate, outcome in zip(candidates, done, strict=False)
                if isinstance(outcome, tuple)
            ]
            if fits:
                return fits
            candidates = candidates[len(done) :]
            if not candidates and isinstance(done[-1], ValueError):
                raise done[-1]
