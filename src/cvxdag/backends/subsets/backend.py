"""The exact backend for formulations that separate by target.

The log-det bound decides how many of the 2^N sets have to be visited, and that depends on the data.
So the search runs under rising cutoffs: each run proves its cutoff as a lower bound, and its size
predicts that of the last run, whose cutoff is the best known objective.
"""

import math
import numbers
from dataclasses import dataclass, replace

from cvxdag.backends.base import Backend, Solution
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.multipliers.path_compiled import solve_columns
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.layers import Layers, Pass, cache_bytes, worst_case_bytes
from cvxdag.backends.subsets.recheck import SubsetEvidence
from cvxdag.core.dag import precedes, stack, unstack
from cvxdag.core.memory import available_memory
from cvxdag.errors import BackendError
from cvxdag.kernels.subset_step import MOST_NODES
from cvxdag.model.formulation import Formulation

_UNPRUNED, _AT_ONCE = 12, 16
_FIRST_SHARE = 1 / 256
_GROWTH = 12.0
_TELLING = 20_000


@dataclass(frozen=True, kw_only=True)
class Subsets(Backend):
    """Dynamic programming over sets of series, pruned by the log-det bound.

    Parameters
    ----------
    memory : float, optional
        The most gigabytes to use. By default 60% of what is free. Without a time limit, a problem
        that is expected to need more is refused. With one, the search goes as far as it can.
    """

    name = "subsets"

    memory: float | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and not (
            isinstance(self.memory, numbers.Real) and self.memory > 0
        ):
            raise ValueError(f"memory must be a positive number of gigabytes, not {self.memory!r}")

    def refusal(self, problem: Formulation) -> str | None:
        if problem.N > MOST_NODES:
            return (
                f"{problem.N} series have 2^{problem.N} subsets, which would not fit in memory; "
                f"the most is {MOST_NODES} series"
            )
        return problem.why_inseparable()

    def solve(self, problem: Formulation, run: Run) -> Solution:
        columns, N = problem.columns, problem.N
        assert columns is not None
        # A poor first answer costs only pruning, which small problems do not need. The smallest
        # skip the search over orderings, and so the wait for its kernels to compile.
        settings = Settings(effort=0.0 if N <= _UNPRUNED else 0.1 if N <= _AT_ONCE else 1.0)
        best = solve_columns(columns, problem.acyclic.s, settings, run.part(run.remaining / 2))
        upper = float(columns.costs(stack(best.W, best.A)).sum())
        split = tighten(columns, upper, run)
        relaxation = split.relaxation(columns)
        if relaxation is None or not math.isfinite(relaxation.bound):
            raise BackendError(
                "subsets found no finite bound to start from, because the series are too nearly "
                'collinear. Leave one out, or use backend="multipliers"'
            )
        memory = 0.6 * available_memory() if self.memory is None else self.memory * 1e9
        layers = Layers(columns, relaxation, memory)
        least = proved = min(relaxation.bound, upper)
        share, earlier = (1.0 if N <= _AT_ONCE else _FIRST_SHARE), None
        # The margin keeps the best known ordering alive despite rounding.
        width = upper - least + 1e-9 * abs(upper)
        while True:
            found = layers.run(least + share * width, upper, proved, run)
            proved = max(proved, found.bound)
            if found.order is not None or found.stopped or share == 1:
                break
            growth = _Growth.between(earlier, share, found, N)
            need = min(growth.bytes, worst_case_bytes(N)) + cache_bytes(N)
            if found.sets > _TELLING and need > memory and math.isinf(run.remaining):
                raise BackendError(
                    f"subsets would need about {need / 1e9:.3g} GB of memory for these {N} series, "
                    f"and may use {memory / 1e9:.3g} GB. Give a time_limit to get the best DAG "
                    'with its gap, or use backend="multipliers"'
                )
            earlier, share = (share, found.sets), growth.next_share
        if found.order is not None:
            B = columns.fit(precedes(found.order)).coefficients.T
            W, A = unstack(B)
            best = replace(best, W=W, A=A, offset=columns.offset(B), order=found.order)
        evidence = SubsetEvidence(split.core, split.C, split.points, split.noise, proved)
        return replace(best, lower_bound=proved, evidence=evidence, stopped=found.stopped)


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
