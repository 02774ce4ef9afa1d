"""The exact backend for formulations that separate by target.

The log-det bound decides how many of the 2^N sets have to be visited, and that depends on the data.
So the search runs under rising cutoffs: each run proves its cutoff as a lower bound, and its size
predicts that of the last run, whose cutoff is the best known objective.
"""

import math
import numbers
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, Backend, Solution
from cvxdag.backends.logdet.bound import Relaxation
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.multipliers.path_separable import solve_separable
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.cone_proof import prove_cones
from cvxdag.backends.subsets.layers import FIRST_LEAD, Layers, Pass, cache_bytes, worst_case_bytes
from cvxdag.backends.subsets.recheck import SubsetEvidence
from cvxdag.backends.subsets.score_table import table_bytes
from cvxdag.backends.supports import listing as supports
from cvxdag.backends.supports.proof import prove
from cvxdag.core.arrays import Ints
from cvxdag.core.dag import precedes, stack, unstack
from cvxdag.core.memory import available_memory
from cvxdag.errors import BackendError
from cvxdag.kernels.precompile import prepare
from cvxdag.kernels.subset_step import MOST_NODES
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.convex.recognition import MOST_SERIES
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import SeparableProblem

# Up to these sizes there is no search for a first ordering, and only one cutoff.
_UNPRUNED, _AT_ONCE = 12, 16
# The first cutoff lies this share of the way up, and each run aims at this many times the sets.
_FIRST_SHARE, _GROWTH = 1 / 256, 12.0
# A run with fewer sets than this says too little about the memory of the last one.
_TELLING = 20_000


@dataclass(frozen=True, kw_only=True)
class Subsets(Backend):
    """Dynamic programming over sets of series, pruned by the log-det bound.

    With terms about the graph, it first lists the supports that each series could have.
    Other terms that split by target get a conic solve for each set of causes that matters.

    Parameters
    ----------
    memory : float, optional
        The most gigabytes to use. By default 60% of what is free. Without a time limit, a problem
        that is expected to need more is refused. With one, the search goes as far as it can.
    """

    name = "subsets"

    _gives_up = False

    memory: float | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and not (
            isinstance(self.memory, numbers.Real) and self.memory > 0
        ):
            raise ValueError(f"memory must be a positive number of gigabytes, not {self.memory!r}")

    def refusal(self, problem: Formulation) -> str | None:
        if isinstance(kind := problem.separable, BestSubsetProblem | ConvexProblem):
            cones = isinstance(kind, ConvexProblem)
            need = table_bytes(problem.N) if cones else 8 * 2.0 ** min(problem.N, 100)
            if need > self.budget:
                return (
                    f"the 2^{problem.N} subsets of {problem.N} series would need {need / 1e9:.3g} "
                    f"GB of memory, and it may use {self.budget / 1e9:.3g} GB"
                )
            return supports.refusal(kind) if isinstance(kind, BestSubsetProblem) else None
        if problem.N > MOST_NODES:
            return (
                f"{problem.N} series have 2^{problem.N} subsets, which would not fit in memory; "
                f"the most is {MOST_NODES} series"
            )
        if problem.separable:
            return None
        return (
            f"{problem.why_inseparable()}. Other terms must compile and split by target, for at "
            f"most {MOST_SERIES} series, and not hold millions of cells"
        )

    def solve(self, problem: Formulation, run: Run) -> Solution:
        assert problem.separable is not None
        if isinstance(problem.separable, ConvexProblem):
            return prove_cones(problem, run, quick=self._gives_up)
        if isinstance(counted := problem.separable, BestSubsetProblem):
            search = partial(Multipliers().solve, problem)
            return prove(counted, search, run, self.budget / 8, quick=self._gives_up)
        return self._prove(problem.separable, problem.acyclic.s, run)

    def _prove(self, columns: SeparableProblem, s: float, run: Run) -> Solution:
        """Solve a separable problem of any kind. `s` is that of `Acyclic`."""
        N = columns.N
        # A poor first answer only weakens the pruning, which small problems do not need. So the
        # smallest skip the search over orderings, and the wait for its kernels to compile.
        settings = Settings(effort=0.0 if N <= _UNPRUNED else 0.1 if N <= _AT_ONCE else 1.0)
        prepare(search=settings.effort > 0, proof=True)
        best = solve_separable(columns, s, settings, run.part(run.remaining / 2))
        upper = columns.objective(stack(best.W, best.A))
        split, relaxation = tighten(columns, upper, run, prunes=True)
        evidence = SubsetEvidence(
            split.core, split.C, split.points, split.noise, -math.inf, portion=split.portion
        )
        tolerance = OPTIMAL_GAP * max(abs(upper), columns.gap_floor)
        proved, stopped = -math.inf, None
        if math.isfinite(relaxation.bound):
            layers = Layers(columns, relaxation, self.budget)
            found, lead = _search(layers, upper + 1e-3 * tolerance, run)
            best, upper = _better(columns, best, upper, found.order)
            proved, stopped = found.bound, found.stopped
            evidence = replace(evidence, ceiling=proved, lead=lead)
            if layers.looseness > 0.05 * OPTIMAL_GAP * max(abs(proved), columns.gap_floor):
                # Loose bounds depend on where each solve began, so the recheck's bound counts.
                proved = min(proved, evidence.search(columns, run))
        if not stopped and upper - proved > OPTIMAL_GAP * max(abs(upper), columns.gap_floor):
            stopped = run.stopped or ROUNDING
            if N <= _AT_ONCE:
                # The loose bounds may have hidden the best ordering, so the costs are searched too.
                anything = Relaxation.plain(np.zeros(N))
                layers = Layers(columns, anything, self.budget, rigorous=False)
                order = layers.run(1e290, upper, proved, run).order
                best, upper = _better(columns, best, upper, order)
        return replace(best, lower_bound=proved, evidence=evidence, stopped=stopped)

    @property
    def budget(self) -> float:
        """The bytes that the search may use."""
        return 0.6 * available_memory() if self.memory is None else self.memory * 1e9


class QuickSubsets(Subsets):
    """What ``"auto"`` runs with no time limit, where only trying tells whether a proof is quick."""

    _gives_up = True


def _better(
    columns: SeparableProblem, best: Solution, upper: float, order: Ints | None
) -> tuple[Solution, float]:
    """Return the solution for an ordering, with its objective, unless `best` scores less."""
    if order is None:
        return best, upper
    B = columns.fit(precedes(order)).coefficients
    if (value := columns.objective(B)) > upper + 1e-12 * abs(upper):
        return best, upper
    W, A = unstack(B)
    return replace(best, W=W, A=A, offset=columns.offset(B), order=order), value


def _search(layers: Layers, upper: float, run: Run) -> tuple[Pass, float]:
    """Run the programme under cutoffs that rise to `upper`. Return the best bound, and the lead."""
    N, memory = layers.problem.N, layers.memory
    least = proved = min(layers.relaxation.bound, upper)
    share, earlier = (1.0 if N <= _AT_ONCE else _FIRST_SHARE), None
    lead = FIRST_LEAD
    while True:
        found = layers.run(upper - (1 - share) * (upper - least), upper, proved, run, lead=lead)
        proved = max(proved, found.bound)
        if found.order is not None or found.stopped or share == 1:
            return replace(found, bound=proved), lead
        growth = _Growth.between(earlier, share, found, N)
        need = min(growth.bytes, worst_case_bytes(N)) + cache_bytes(N)
        if found.sets > _TELLING and need > memory and math.isinf(run.remaining):
            raise BackendError(
                f"subsets would need about {need / 1e9:.3g} GB of memory for these {N} series, "
                f"and may use {memory / 1e9:.3g} GB. Give a time_limit to get the best DAG "
                'with its gap, or use backend="multipliers"'
            )
        earlier, share = (share, found.sets), growth.next_share
        lead = found.balanced(lead)


@dataclass(frozen=True)
class _Growth:
    """A power law through the last two runs: the memory of the final one, and the next cutoff."""

    bytes: float
    next_share: float

    @classmethod
    def between(
        cls, earlier: tuple[float, int] | None, share: float, now: Pass, N: int
    ) -> "_Growth":
        if earlier is None or earlier[1] < 50:
            return cls(now.bytes, min(2 * share, 1.0))
        power = max(math.log(max(now.sets, 1) / earlier[1]) / math.log(share / earlier[0]), 1.0)
        factor = math.exp(min(-power * math.log(share), N * math.log(2)))
        near = min(factor, 2**N / now.sets) < 2.5 * _GROWTH
        step = min(_GROWTH ** (1 / power), 2.0)
        return cls(now.bytes * factor, 1.0 if near else min(share * step, 1.0))
