"""The vectors that compiled terms are written in.

Beside the model's variables, two nonlinear leaves are special, because the column solver takes any
multiple of them: the magnitudes of the coefficients, and the norms of the residual's columns. Every
other convex atom is a leaf of its own, with its function and its argument.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine, Leaf, Product, Values


@dataclass(eq=False)
class Nonlinear(Leaf):
    """A function of each of `size` equal groups of the rows of an argument."""

    function: f.Function
    argument: Affine

    def value(self, values: Values) -> Floats:
        return self.function.value(self.argument.value(values).reshape(self.size, -1))


@dataclass(eq=False)
class Auxiliary(Leaf):
    """A term's own variable, between its bounds."""

    variable: "cp.Variable"
    lower: Floats
    upper: Floats


@dataclass(eq=False)
class Leaves:
    """The leaves that the terms of a formulation share. Matrices hold one target in each row."""

    coefficients: Leaf
    magnitudes: Leaf
    residual: Leaf
    norms: Leaf
    precision: Leaf
    auxiliary: dict[int, Auxiliary] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design) -> "Leaves":
        """Return the leaves for a design."""
        N, entries = design.N, design.N * design.D
        return cls(
            Leaf("the coefficients", entries),
            Leaf("the coefficients' magnitudes", entries),
            Leaf("the residual", N * design.T),
            Leaf("the residual's norms, from the Gram matrix", N),
            Leaf("the precision", N),
        )


def is_shifted(x: Affine, leaves: Leaves, design: Design) -> bool:
    """Tell whether a map of the residual adds a constant that is more than rounding."""
    if not x.constant.any():
        return False
    N = design.N
    level = np.sqrt(np.diag(design.gram)[:N]) + np.abs(design.mean[:N] / design.scale)
    size = abs(x.terms[leaves.residual]) @ np.repeat(level, design.T)
    return bool((np.abs(x.constant) > 1e-14 * size).any())


def merge_leaves(x: Affine) -> Affine:
    """Stack the leaves that apply one function to groups of one size, as in a user's loop."""
    return stack_merged([x])


def stack_merged(parts: Sequence[Affine]) -> Affine:
    """Return `merge_leaves` of some maps, one below the other, in time linear in their number."""
    alike: dict[Any, list[Nonlinear]] = {}
    found = dict.fromkeys(k for part in parts for k in part.terms if isinstance(k, Nonlinear))
    for leaf in found if len(found) > 1 else ():
        sources = frozenset(one.name for one in leaf.argument.leaves())
        products = any(isinstance(one, Product) for one in leaf.argument.terms)
        key = leaf.function, len(leaf.argument) // leaf.size, sources, products
        alike.setdefault((*key, leaf.argument.counts.max() > 1), []).append(leaf)
    moves: dict[Leaf, tuple[Leaf, int]] = {}
    for group in (group for group in alike.values() if len(group) > 1):
        *firsts, size = np.cumsum([0, *(leaf.size for leaf in group)]).tolist()
        argument = stack_merged([leaf.argument for leaf in group])
        merged = Nonlinear(group[0].name, size, group[0].function, argument)
        moves |= {leaf: (merged, first) for leaf, first in zip(group, firsts, strict=True)}
    return Affine.stack(parts, moves)
