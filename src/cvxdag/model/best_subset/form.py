"""Terms about the graph, as plain arrays.

Each target has F = D + N *features*, which are 0 or 1: first its D edges, then its N links. A link
is 1 if the target has an edge from that series at any lag, and its link from itself is always 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.sparse import Sparse


def features(B: Floats | Mask) -> Mask:
    """Return the features (N, F) of coefficients or of a support (N, D)."""
    N, edges = len(B), B != 0
    return np.hstack([edges, edges.reshape(N, -1, N).any(axis=1) & ~np.eye(N, dtype=bool)])


def describe_feature(column: int, names: Sequence[str], D: int) -> str:
    """Spell a column of `GraphForm.uses`, as ``the edge a -> b at lag 1`` or as a link."""
    target, feature = divmod(column, D + len(names))
    lag, cause = divmod(feature, len(names))
    pair = f"{names[cause]} -> {names[target]}"
    return f"the edge {pair} at lag {lag}" if feature < D else f"the link {pair}"


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphForm:
    """The cost ``Σ prices · features + constant``, and limits ``uses @ features ≤ capacity``.

    Attributes
    ----------
    prices : (1, F) or (N, F) array
        Never negative.
    uses : (R, N·F) sparse matrix
        Never negative. Its columns are the features of the first target, then of the second.
    capacity : (R,) array
    constant : float
    """

    prices: Floats
    uses: Sparse
    capacity: Floats
    constant: float = 0.0

    @classmethod
    def of_prices(cls, prices: Floats, N: int, constant: float = 0.0) -> "GraphForm":
        """Return a form with no limits."""
        uses = Sparse((0, N * prices.shape[1]))
        return cls(prices=prices, uses=uses, capacity=np.zeros(0), constant=constant)

    @classmethod
    def of_limits(cls, uses: Sparse, capacity: Floats, N: int) -> "GraphForm":
        """Return a form with no prices."""
        return cls(prices=np.zeros((1, uses.shape[1] // N)), uses=uses, capacity=capacity)

    @classmethod
    def add(cls, forms: Sequence["GraphForm"]) -> "GraphForm":
        """Return the form of one or more terms together."""
        return cls(
            prices=reduce(np.add, [form.prices for form in forms]),
            uses=Sparse(sparse.vstack([form.uses for form in forms])),
            capacity=np.concatenate([form.capacity for form in forms]),
            constant=sum(form.constant for form in forms),
        )

    def times(self, factor: float) -> "GraphForm":
        """Return the form with its cost multiplied by a positive factor."""
        return replace(self, prices=factor * self.prices, constant=factor * self.constant)

    def __str__(self) -> str:
        F, count = self.prices.shape[1], len(self.capacity)
        D = F - self.uses.shape[1] // F
        priced = {"edges": self.prices[:, :D].any(), "links": self.prices[:, D:].any()}
        parts = [f"prices on {name}" for name, used in priced.items() if used]
        parts += [f"{count} limit{'s' * (count != 1)}"] if count else []
        return ", ".join(parts) or "nothing to add"

    def unpriced(self) -> "GraphForm":
        """Return the limits alone."""
        return replace(self, prices=np.zeros((1, self.prices.shape[1])), constant=0.0)

    @property
    def room(self) -> Floats:
        """The capacities (R,), widened so that the rounding of a sum never breaks a limit."""
        return self.capacity + 1e-9 * np.abs(self.capacity)

    def costs(self, B: Floats | Mask) -> Floats:
        """Return what each target (N,) pays for the edges of B (N, D), without the constant."""
        present = features(B)
        return np.sum(np.broadcast_to(self.prices, present.shape), axis=1, where=present)

    def value(self, B: Floats | Mask) -> float:
        """Return the whole cost of the edges of B (N, D)."""
        return float(self.costs(B).sum()) + self.constant

    def broken(self, B: Floats | Mask) -> Mask:
        """Mark the limits (R,) that the edges of B (N, D) exceed."""
        return self.uses @ features(B).ravel() > self.room

    def breach(self, B: Floats | Mask, names: Sequence[str]) -> str | None:
        """Say what the first limit that B (N, D) exceeds counts, if there is one."""
        if not len(self.capacity) or not (broken := self.broken(B)).any():
            return None
        row = int(broken.argmax())
        uses = self.uses[[row]].sorted_indices()
        used = features(B).ravel()[uses.indices]
        counted = [describe_feature(k, names, B.shape[1]) for k in uses.indices[used][:5].tolist()]
        return (
            f"it counts {uses.data[used].sum():g} where it allows {self.capacity[row]:g}, for "
            f"{'; '.join(counted) or 'no edge at all'}{' and more' if used.sum() > 5 else ''}"
        )
