"""The formulations that `discover` compares, and their quick fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from cvxdag.results.hidden import fit_factors, most_factors

_MOST_HIDDEN = 5
# A hidden cause must lower the BIC by this much: "very strong" on Kass and Raftery's scale.
_CLEAR_GAIN = 10.0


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


def _fit(design: Design, candidate: Candidate, run: Run) -> Fit | Exception:
    try:
        state = candidate.recipe.problem
        found = fit_factors(design, candidate.hidden, candidate.hidden_in, state, run)
    except (FormulationError, BackendError) as error:
        # A user's constraint may suit one score or choice of signs, and not another.
        return error
    return Fit(
        candidate,
        found.graph,
        strengths(found.graph, found.design.gram, design.T),
        found.bic,
        found.design,
    )


def best_of(fits: Sequence[Fit]) -> Fit:
    """Return the fit of the lowest BIC, and the earliest of those that tie."""
    return fits[first_best([fit.bic for fit in fits])]


class Comparison:
    """The fits so far to one design."""

    def __init__(self, design: Design, run: Run, n_jobs: int | None) -> None:
        self.design, self.run, self.n_jobs = design, run, n_jobs
        self.fits: list[Fit] = []

    def add(self, candidates: Sequence[Candidate]) -> list[Fit]:
        """Fit the candidates that are new, as far as time allows. Return the fits of them all."""
        tried = [fit.candidate for fit in self.fits]
        new = [c for k, c in enumerate(candidates) if c not in [*tried, *candidates[:k]]]
        run = self.run
        while new and not (self.fits and run.stopped):
            done = parallel_map(partial(_fit, self.design), new, "formulations", run, self.n_jobs)
            self.fits += [fit for fit in done if isinstance(fit, Fit)]
            new = [] if self.fits else new[len(done) :]
            if not (self.fits or new) and isinstance(done[-1], Exception):
                raise done[-1]
        return [fit for fit in self.fits if fit.candidate in candidates]

    def search(self, recipes: Sequence[Recipe], hidden: int | None, places: Sequence[str]) -> Fit:
        """Return the best fit, over the numbers of hidden causes too unless `hidden` is given."""
        if hidden:
            return best_of(self.add([Candidate(r, hidden, p) for p in places for r in recipes]))
        best = plain = best_of(self.add([Candidate(recipe) for recipe in recipes]))
        N = self.design.N
        # At Ledermann's bound factors fit any covariance, and so say nothing against a graph.
        most = 0 if hidden == 0 else min(most_factors(N - 1), _MOST_HIDDEN)
        # A hidden cause can mislead the choice of score and signs, so a neutral one is tried too.
        neutral = [r for r in recipes if (r.score, r.signed) == ("unit-free", "auto")]
        for k in range(1, most + 1):
            if np.count_nonzero(best.graph.W) < 3:
                break
            scouts = [best.candidate.recipe, *(neutral if k == 1 else [])]
            fits = self.add([Candidate(r, k, place) for place in places for r in scouts])
            if not fits or best_of(fits).bic > best.bic - _CLEAR_GAIN:
                break
            best = best_of(fits)
        if best is plain:
            return best
        return best_of(self.add([replace(best.candidate, recipe=recipe) for recipe in recipes]))
