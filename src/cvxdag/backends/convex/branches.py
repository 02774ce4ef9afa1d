"""The evidence of branch and bound: its tree, from which every bound is computed again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvxdag.backends.base import Evidence
from cvxdag.core.arrays import Ints, Mask
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.separable import SeparableProblem

UNUSED, PLAIN, LIFTED = 0, 1, 2


def decide(before: Mask, first: int, second: int) -> Mask:
    """Add "first before second" to a reflexive, transitive relation (N, N), with what follows."""
    return before | (before[:, [first]] & before[[second]])


def permitted(before: Mask) -> Mask:
    """Return the edges (N, N) that are neither loops nor against the relation `before`."""
    return ~before.T


def _least_size(formulation: Formulation) -> float:
    """Return the size of the objective at its minimum without acyclicity."""
    from cvxdag.backends.convex.masked import MaskedProblem, objective_size

    size = objective_size(formulation, Point(np.zeros((formulation.N, formulation.design.D))))
    point = MaskedProblem(formulation, size).solve(None, None).point
    return 1e-6 * size if point is None else min(size, objective_size(formulation, point))


@dataclass(frozen=True, eq=False, kw_only=True)
class BranchEvidence(Evidence):
    """A binary tree of decisions, in preorder. It holds no bound and no solution.

    Attributes
    ----------
    pairs : (n, 2) array
        The series i and j that each node is split on, or −1 twice at a leaf. The subtree with
        "i before j" comes first, and the one with "j before i" after it.
    proofs : (n,) array
        1 where the node's convex problem gives a bound that is needed, 2 where its lifted
        relaxation does, and 0 elsewhere. A node's bound holds for all the nodes below it.
    size : float
        The size of the objective, which the search scaled it by. A recheck does not trust it.
    """

    kind: ClassVar[str] = "branches"

    pairs: Ints
    proofs: Ints
    size: float

    def recheck(self, columns: SeparableProblem | None, formulation: Formulation) -> float:
        """Check that the leaves cover every ordering, and solve each marked node afresh.

        A solve counts only if it ends within its tolerance. Its value is then lowered to that of
        its dual point, and by ten times that tolerance at least.
        """
        from cvxdag.backends.convex.masked import MaskedProblem
        from cvxdag.backends.convex.solvers import TIGHT, fallback_solvers, lifted_tolerance

        try:
            if not 0 < float(self.size) < math.inf:
                return -math.inf
            # The whole tree is checked before any time goes into solving.
            kinds = {proof for _, _, proof, _ in self._walk(formulation.N)} - {UNUSED}
            # A size that is too large only widens the tolerance, which comes off every bound.
            size, least_size = float(self.size), _least_size(formulation)
            size = size if size > least_size / 30 else least_size
            problems = {}
            for kind in kinds:
                tolerance = lifted_tolerance(formulation.N) if kind == LIFTED else TIGHT
                attempts = fallback_solvers(tolerance=tolerance)
                problems[kind] = MaskedProblem(formulation, size, attempts, lifted=kind == LIFTED)
            least, path = math.inf, [-math.inf]
            for depth, before, proof, leaf in self._walk(formulation.N):
                own = problems[proof].solve(permitted(before), None).bound if proof else -math.inf
                path[depth + 1 :] = [max(own, path[depth])]
                least = min(least, path[-1]) if leaf else least
                if least == -math.inf:
                    break
        except (ValueError, TypeError, ArithmeticError):
            return -math.inf
        return least

    def _walk(self, N: int) -> Iterator[tuple[int, Mask, int, bool]]:
        """Yield each node's depth, relation, `proofs` entry and leafness, or raise ValueError."""
        pairs, proofs = np.asarray(self.pairs), np.asarray(self.proofs)
        if proofs.ndim != 1 or pairs.shape != (len(proofs), 2):
            raise ValueError("the arrays do not have the shapes of a tree")
        if not (
            np.isin(proofs, [UNUSED, PLAIN, LIFTED]).all() and np.isin(pairs, range(-1, N)).all()
        ):
            raise ValueError("a mark or a series does not exist")
        waiting = [(0, np.eye(N, dtype=bool))]
        for (i, j), proof in zip(pairs.astype(int).tolist(), proofs.tolist(), strict=True):
            if not waiting:
                raise ValueError("there are nodes outside the tree")
            depth, before = waiting.pop()
            leaf = i == j == -1
            if not leaf:
                if min(i, j) < 0 or before[i, j] or before[j, i]:
                    raise ValueError("a node is split on a pair that is already decided")
                waiting += [(depth + 1, decide(before, j, i)), (depth + 1, decide(before, i, j))]
            yield depth, before, int(proof), leaf
        if waiting:
            raise ValueError("some orderings are under no leaf")
