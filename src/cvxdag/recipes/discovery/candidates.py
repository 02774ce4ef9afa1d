"""The formulations that `discover` compares, and their low-effort fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.core.options import HiddenIn
from cvxdag.data import Design
from cvxdag.errors import BackendError, FormulationError
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import strengths
from cvxdag.inference.bic import bic_price, first_best
from cvxdag.inference.hidden import CLEAR_GAIN, fit_factors, most_factors, shows_no_factor
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.workers import parallel_map

_MOST_HIDDEN = 5


@dataclass(frozen=True)
class ModelSpec:
    """A score and signs, with a number of hidden causes and the place where they act."""

    recipe: Preset
    hidden: int = 0
    hidden_in: HiddenIn = "noise"


@dataclass(frozen=True, eq=False)
class ScoredModel:
    """A candidate's graph, the strengths (N, N) of its pairs, its BIC, and its design."""

    candidate: ModelSpec
    graph: Graph
    strength: Floats
    bic: float
    design: Design


Outcome = tuple[Graph, Floats, float, Design | None]


def _fit(design: Design, candidate: ModelSpec, run: Run) -> Outcome | ValueError:
    """Fit one candidate, on any worker. The design is sent back only if it has changed."""
    k = candidate.hidden
    try:
        found = fit_factors(design, k, candidate.hidden_in, candidate.recipe.terms(design), run)
    except (FormulationError, BackendError) as error:
        # A user's constraint may suit one score or choice of signs, and not another.
        return error
    strength = strengths(found.graph, found.design.gram, design.T)
    return found.graph, strength, found.bic, found.design if k else None


def best_of(fits: Sequence[ScoredModel]) -> ScoredModel:
    """Return the fit of the lowest BIC, and the earliest of those that tie."""
    return fits[first_best([fit.bic for fit in fits])]


def _penalised_bic(fit: ScoredModel) -> float:
    """Return the BIC, plus the gain that each hidden cause must bring."""
    return fit.bic + CLEAR_GAIN * fit.candidate.hidden


def _factor_models(
    recipes: Sequence[Preset], k: int, places: Sequence[HiddenIn]
) -> list[ModelSpec]:
    """Return the models with k hidden causes to try.

    With free signs, extra edges can mimic any hidden factor. So the factors are looked for with
    the sign-constrained recipes, if there are any.
    """
    wanted = [("least-squares", False), ("unit-free", "auto")]
    constrained = [recipe for recipe in recipes if (recipe.score, recipe.signed) in wanted]
    return [ModelSpec(recipe, k, place) for place in places for recipe in constrained or recipes]


@dataclass(frozen=True, eq=False)
class Standings:
    """The best fit, and what it was compared with."""

    best: ScoredModel
    # Every recipe with no hidden cause. Empty if hidden causes were asked for.
    plain: list[ScoredModel]
    # Every recipe, given the hidden causes that were chosen. With none, these are `plain`.
    rivals: list[ScoredModel]
    # How far hidden causes lower the BIC, if models with and without them were fitted.
    hidden_gain: float | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Fits of some recipes, the most restrictive first, for as long as a run allows."""

    recipes: Sequence[Preset]
    run: Run
    n_jobs: int | None

    def each_recipe(self, design: Design) -> list[ScoredModel]:
        """Fit every recipe that the constraints allow, with no hidden cause of its own."""
        return self._fits(design, [ModelSpec(recipe) for recipe in self.recipes])

    def counted(self, fit: ScoredModel, loosest: Preset) -> ScoredModel:
        """Try a price on edges in place of the lasso, under a fit's recipe and the loosest one."""
        design, recipes = fit.design, {id(one): one for one in (fit.candidate.recipe, loosest)}
        specs = [ModelSpec(replace(recipe, penalty="count")) for recipe in recipes.values()]
        prices = Preset(score="unit-free", signed=True, penalty="count").strengths(design)
        # A default price under the plain BIC's shows many weak edges, which the extended BIC drops.
        many_weak = min(prices[: design.P + 1]) < bic_price(design.T)
        best = best_of(self._fits(design, specs))
        return best if many_weak or best.bic < fit.bic - CLEAR_GAIN else fit

    def standings(
        self, design: Design, hidden: int | None, places: Sequence[HiddenIn]
    ) -> Standings:
        """Find the best fit, over the numbers of hidden causes too unless `hidden` is given."""
        if hidden:
            with_factors = self._fits(design, _factor_models(self.recipes, hidden, places))
            best, rivals = self._best_given_factors(design, best_of(with_factors))
            return Standings(best, [], rivals, None)
        plain = self.each_recipe(design)
        without = best_of(plain)
        if hidden == 0 or not (tried := self._with_hidden(design, plain, places)):
            return Standings(without, plain, plain, None)
        finalists = []
        for place in places:
            better = [f for f in tried if f.candidate.hidden_in == place and f.bic < without.bic]
            if better:
                finalists.append(self._best_given_factors(design, min(better, key=_penalised_bic)))
        best, rivals = min([(without, plain), *finalists], key=lambda pair: _penalised_bic(pair[0]))
        gain = without.bic - (best_of(tried) if best is without else best).bic
        return Standings(best, plain, rivals, gain)

    def _best_given_factors(
        self, design: Design, factor_fit: ScoredModel
    ) -> tuple[ScoredModel, list[ScoredModel]]:
        """Compare the recipes given a fit's hidden causes, and refit the causes with the best."""
        if self.run.stopped:
            return factor_fit, [factor_fit]
        rivals = self.each_recipe(factor_fit.design)
        if (recipe := best_of(rivals).candidate.recipe) is factor_fit.candidate.recipe:
            return factor_fit, rivals
        (again,) = self._fits(design, [replace(factor_fit.candidate, recipe=recipe)])
        return best_of([factor_fit, again]), rivals

    def _with_hidden(
        self, design: Design, plain: list[ScoredModel], places: Sequence[HiddenIn]
    ) -> list[ScoredModel]:
        """Add hidden causes one at a time in each place, until another is no clear gain there."""
        # At Ledermann's bound factors can fit any covariance, so the bound for N − 1 is used.
        most, without = min(most_factors(design.N - 1), _MOST_HIDDEN), best_of(plain)
        # With fewer than three edges in W there is nothing for a common cause to explain.
        if not most or np.count_nonzero(without.graph.W) < 3 or self.run.stopped:
            return []
        if shows_no_factor(design, without.graph):
            return []
        fitted = [fit.candidate.recipe for fit in plain]
        tried = self._fits(design, _factor_models(fitted, 1, places))
        # A recipe is compared with its own fit with one cause fewer. With some of the causes still
        # missing, it can be worse than another recipe and yet be the best in the end.
        last = {(id(fit.candidate.recipe), place): fit for fit in plain for place in places}
        fits = tried
        for k in range(2, most + 1):
            gaining = {}
            for fit in sorted(fits, key=lambda fit: -fit.bic):
                key = id(fit.candidate.recipe), fit.candidate.hidden_in
                if fit.bic < last[key].bic - CLEAR_GAIN:
                    gaining[key[1]] = last[key] = fit
            if not gaining or self.run.stopped:
                break
            fits = self._fits(design, [replace(f.candidate, hidden=k) for f in gaining.values()])
            tried = [*tried, *fits]
        return tried

    def _fits(self, design: Design, candidates: list[ModelSpec]) -> list[ScoredModel]:
        """Fit as many as time allows, and at least one."""
        task = partial(_fit, design)
        while True:
            done = parallel_map(task, candidates, "formulations", self.run, self.n_jobs)
            fits = [
                ScoredModel(candidate, *outcome[:3], outcome[3] or design)
                for candidate, outcome in zip(candidates, done, strict=False)
                if isinstance(outcome, tuple)
            ]
            if fits:
                return fits
            candidates = candidates[len(done) :]
            if not candidates and isinstance(done[-1], ValueError):
                raise done[-1]
