"""What the search over orderings, `subsets` and the margins ask of the problem of one target.

A kind of problem is a NamedTuple of arrays, with the five functions below written for it. numba
picks them by the tuple's class when it compiles a caller, so the choice costs nothing at run time.

A solution of target j is its coefficients b (D,), in which cause i is a parent just when
``b[i] != 0``, and a `memo`: a vector in which the kind keeps whatever makes its next solve cheap.
`allowed` marks which of the first regressors, usually the N instantaneous ones, may be used. The
least cost must never rise when more of them are allowed.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from numba.extending import overload

from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.compiler import KIND_DIGESTS, digest, inlined, kernel, subroutine

Kind: TypeAlias = Any
_KINDS: dict[type, dict[str, Callable[..., Any]]] = {}


def start(problem: Kind, j: int, b: Floats, memo: Floats) -> None:
    """Fill the memo that goes with the coefficients b."""
    raise NotImplementedError


def solve(
    problem: Kind, j: int, allowed: Mask, b: Floats, memo: Floats
) -> tuple[float, float, int]:
    """Minimise the cost of target j in place. Return that cost, the noise level and the work.

    The cost is infinite if a required cause is not allowed. The noise level is 1 unless the kind
    fits one. Work is counted in multiply-adds, and is negative if the solve did not converge.
    """
    raise NotImplementedError


def wants(problem: Kind, j: int, i: int, memo: Floats, noise: float) -> bool:
    """Tell whether target j might use cause i if it were allowed. True is always safe."""
    raise NotImplementedError


def lower_bound(
    problem: Kind, j: int, allowed: Mask, b: Floats, memo: Floats, noise: float
) -> float:
    """Return a value that no coefficients on the `allowed` causes beat, given what `solve` left."""
    raise NotImplementedError


def unit(problem: Kind, j: int, cost: float) -> float:
    """Return the change in target j's cost that a unit of log-likelihood for each row makes."""
    raise NotImplementedError


def register(kind: type, **functions: Any) -> None:
    """Give a kind its compiled functions. `lower_bound` is needed only for proofs."""
    _KINDS[kind] = {"start": _no_memo, "wants": _always, **functions}
    files = [Path(inspect.getfile(one.py_func)) for one in functions.values()]
    KIND_DIGESTS[kind] = "".join(map(digest, files))


@subroutine
def _no_memo(problem: Kind, j: int, b: Floats, memo: Floats) -> None:
    pass


@subroutine
def _always(problem: Kind, j: int, i: int, memo: Floats, noise: float) -> bool:
    return True


def _dispatch(function: Callable[..., Any], call: Callable[[Any], Callable[..., Any]]) -> None:
    def choose(problem: Any, *arguments: Any) -> Callable[..., Any]:
        return call(_KINDS[problem.instance_class][function.__name__])

    overload(function, inline="always", strict=False)(choose)


# numba can inline a call only if its arguments are spelt out.
_dispatch(start, lambda f: lambda p, j, b, memo: f(p, j, b, memo))
_dispatch(solve, lambda f: lambda p, j, allowed, b, memo: f(p, j, allowed, b, memo))
_dispatch(wants, lambda f: lambda p, j, i, memo, noise: f(p, j, i, memo, noise))
_dispatch(lower_bound, lambda f: lambda p, j, allowed, b, memo, t: f(p, j, allowed, b, memo, t))
_dispatch(unit, lambda f: lambda p, j, cost: f(p, j, cost))


@subroutine
def assign(goal: Floats, source: Floats) -> None:
    """Copy a vector. numba's slice assignment is slower, and far slower to compile."""
    for i in range(len(source)):
        goal[i] = source[i]


@inlined
def is_outdated(
    problem: Kind, j: int, i: int, gained: bool, b: Floats, memo: Floats, noise: float
) -> bool:
    """Tell whether target j needs a new solve, now that it has gained or lost the cause i."""
    return wants(problem, j, i, memo, noise) if gained else b[i] != 0.0


@kernel
def solve_targets(
    problem: Kind, first: int, step: int, allowed: Mask, B: Floats, memos: Floats, out: Floats
) -> int:
    """Solve n targets from `first` on, from B (n, D), each with its row of `allowed`.

    With a `step` of 0 and not 1, all are the same target, and each starts where the last one ended.
    Fills the `memos`, and `out` (n, 2) with the costs and the noise levels. Returns the work.
    """
    work = 0
    for r in range(len(B)):
        j, b, memo = first + step * r, B[r], memos[r]
        if step or r == 0:
            start(problem, j, b, memo)
        else:
            assign(b, B[r - 1])
            assign(memo, memos[r - 1])
        out[r, 0], out[r, 1], spent = solve(problem, j, allowed[r], b, memo)
        work += abs(spent)
    return work
