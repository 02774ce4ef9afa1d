"""What a term has compiled to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.compiler.affine import Leaf, Values
from cvxdag.model.compiler.pieces import Cost, Piece
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.point import Point
from cvxdag.model.terms.base import Term


@dataclass(frozen=True, eq=False)
class Lowered:
    """``form + constant + Σ linear[leaf] · leaf + Σ pieces``.

    A `Nonlinear` leaf that is left in a piece counts as a variable, held above its function by an
    `Epigraph` among the pieces.
    """

    form: ColumnForm = field(default_factory=ColumnForm)
    constant: float = 0.0
    linear: dict[Leaf, Floats] = field(default_factory=dict)
    pieces: Sequence[Piece] = ()

    @property
    def separable(self) -> bool:
        """Whether the column form is all there is."""
        return not (self.constant or self.linear or self.pieces)

    def leaves(self) -> set[Leaf]:
        """Return the leaves that the rest, beside the column form, reads."""
        return {*self.linear, *(leaf for piece in self.pieces for leaf in piece.argument.leaves())}

    def times(self, factor: float) -> "Lowered":
        """Return the same, multiplied by a positive factor."""
        return Lowered(
            self.form.times(factor),
            factor * self.constant,
            {leaf: factor * slope for leaf, slope in self.linear.items()},
            [
                replace(p, weights=factor * p.weights) if isinstance(p, Cost) else p
                for p in self.pieces
            ],
        )

    def rest(self, values: Values) -> float:
        """Return the cost of all but the column form."""
        costs = [
            p.values(p.argument.value(values)).sum() for p in self.pieces if isinstance(p, Cost)
        ]
        linear = [slope @ values[leaf] for leaf, slope in self.linear.items()]
        return float(self.constant + sum(costs) + sum(linear))


@dataclass(frozen=True, eq=False)
class Form:
    """A term compiled for one design.

    Attributes
    ----------
    term : Term
    factor : float
        The factor on the term. `lowered` includes it, and `trees` do not.
    lowered : Lowered or None
        None if only CVXPY can take the term, for the reason in `origin`.
    origin : str
        Where `lowered` comes from, or what was not recognised.
    trees : list
        Its expression or its constraints, on the symbolic model. A built-in column form has none.
    on_norms : mapping
        `Walker.on_norms`, for those trees.
    touched : set of str
        `Model.touched`, for this term alone.
    parameters : list of Parameter
    needs_rows : bool
        Whether it reads more of the residual than the Gram matrix knows.
    tentative : bool
        Whether the form holds only while no other term needs the rows or another Gram matrix.
    graph : GraphForm or None
        What the term says about the graph, times the factor. `lowered` and `trees` are the rest.
    """

    term: Term
    factor: float
    lowered: Lowered | None
    origin: str
    trees: Sequence[Any] = ()
    on_norms: dict[int, Any] = field(default_factory=dict)
    touched: frozenset[str] = frozenset()
    parameters: Sequence[Any] = ()
    needs_rows: bool = False
    tentative: bool = False
    graph: GraphForm | None = None

    @property
    def about_graph(self) -> bool:
        """Whether the term reads ``m.edges`` or ``m.links``."""
        return "graph" in self.touched

    @property
    def only_about_graph(self) -> bool:
        """Whether it reads nothing else."""
        return self.about_graph and not self.trees

    @property
    def column_form(self) -> ColumnForm | None:
        """The whole term as arrays, if it is separable."""
        return self.lowered.form if self.lowered and self.lowered.separable else None

    def __str__(self) -> str:
        if self.lowered is None:
            return f"CVXPY on a working set, because of {self.origin}"
        form, found = self.lowered.form, [f"graph form ({self.graph})"] if self.graph else []
        if self.only_about_graph:
            return "; ".join([*found, self.origin])
        score = "likelihood" if form.likelihood else "squares on the Gram matrix"
        parts = {
            score: form.gram is not None,
            "absolute values": np.any(form.l1),
            "squares": np.any(form.ridge),
            "linear costs": np.any(form.pull),
            "bounds": np.isfinite(form.lower).any() or np.isfinite(form.upper).any(),
        }
        if (names := [name for name, used in parts.items() if used]) or self.lowered.separable:
            found.append(f"column form ({', '.join(names) or 'nothing to add'})")
        found += [f"linear in {leaf.name}" for leaf in self.lowered.linear]
        for piece in self.lowered.pieces:
            sources = dict.fromkeys(leaf.name for leaf in piece.argument.leaves())
            found.append(f"{piece} of {' and '.join(sources) or 'constants'}")
        return f"{'; '.join(found) or 'a constant'}; {self.origin}"


def best_offset(form: ColumnForm, B: Floats) -> Floats:
    """Return the offset (N,) at which a form's score is least, for coefficients B (N, D)."""
    return np.zeros(len(B)) if form.shift is None else form.shift[: len(B)] - B @ form.shift


def column_cost(form: ColumnForm, point: Point) -> float:
    """Return the value of a column form at a point's own offset and precision."""
    # A ColumnForm has the users' layout, (D, N).
    B, N = point.coefficients.T, len(point.coefficients)
    rho = np.ones(N) if point.precision is None else point.precision
    quadratic = np.zeros(N) + form.constant
    if np.any(form.ridge) or np.any(form.pull):
        quadratic += ((form.ridge / 2 * B - form.pull) * B).sum(axis=0)
    total = (form.l1 * np.abs(B)).sum(axis=0) @ rho if np.any(form.l1) else 0.0
    if form.gram is not None:
        U = np.eye(*B.shape) - B
        squares = np.maximum(np.einsum("dj,dj->j", U, form.gram @ U), 0.0)
        squares += 0.0 if point.offset is None else (point.offset - best_offset(form, B.T)) ** 2
        quadratic += form.weight / 2 * squares
        if form.likelihood:
            total -= np.sum(form.weight * np.log(rho * np.sqrt(np.diag(form.gram)[:N])))
    return float(total + quadratic @ rho**2)
