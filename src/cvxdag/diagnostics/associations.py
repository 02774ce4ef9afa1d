"""What the graph leaves unexplained, as correlations of its residuals with the regressors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxdag.arrays import Floats, Mask
from cvxdag.dag import stack
from cvxdag.formulation import Formulation
from cvxdag.graph import Graph
from cvxdag.terms.entries import describe_entry

# The chance that a check finds something significant in noise.
LEVEL = 1e-4
_STRONG = 0.2
_EXAMINED, _SHOWN = 20, 4


@dataclass(frozen=True, eq=False)
class Leftovers:
    """The residuals of a graph, as the Gram matrix knows them.

    Attributes
    ----------
    gram : (D, D) array
    B : (D, N) array
    noise : (N,) array
        The root mean square of each residual.
    exact : (N,) mask
        The series whose residual is only rounding error.
    correlation : (D, N) array
        Between each regressor and each residual; 0 for a series and its own residual.
    """

    gram: Floats
    B: Floats
    noise: Floats
    exact: Mask
    correlation: Floats

    @classmethod
    def of(cls, problem: Formulation, graph: Graph) -> "Leftovers":
        """Compute them for a fitted graph."""
        gram = problem.design.gram if problem.columns is None else problem.columns.gram
        N, B, variance = problem.N, stack(graph.W, graph.A), np.diag(gram)
        moments = (gram[:N] - (sparse.csr_array(B.T) if N > 100 else B.T) @ gram).T
        squares = np.diag(moments) - np.einsum("dj,dj->j", B, moments)
        exact = squares <= 1e-10 * variance[:N]
        noise = np.sqrt(np.where(exact, variance[:N], squares))
        moments /= np.sqrt(np.maximum(variance, 1e-300))[:, None]
        moments /= noise
        moments[:, exact] = moments[np.arange(N), np.arange(N)] = 0.0
        return cls(gram, B, noise, exact, moments)

    def partial(self, row: int, effect: int) -> float:
        """Return one correlation with the effect's present causes held fixed."""
        causes, gram = np.flatnonzero(self.B[:, effect]), self.gram
        spread = np.sqrt(np.diag(gram))
        block = gram[np.ix_(causes, causes)] / np.outer(spread[causes], spread[causes])
        shared = gram[causes, row] / (spread[causes] * spread[row])
        weights = np.linalg.solve(block + 1e-10 * np.eye(len(causes)), shared)
        left = 1 - shared @ weights
        direct = self.correlation[row, effect] - weights @ self.correlation[causes, effect]
        return float(np.clip(direct / np.sqrt(left), -1, 1)) if left > 1e-8 else 0.0


def detectable(rows: float, tests: int, level: float = LEVEL) -> float:
    """Return the correlation that the largest of several exceeds by chance at most at `level`."""
    return float(np.sqrt(-np.expm1(-2 * np.log(tests / level) / max(rows - 2, 1))))


def negative_effects(problem: Formulation, leftovers: Leftovers) -> str | None:
    """Name the strong negative effects that a sign constraint keeps out."""
    N, names = problem.N, problem.names
    held = ((problem.lower == 0) & (problem.upper > 0)).T
    # Holding other causes fixed can only strengthen a correlation, so weaker ones are examined.
    least = detectable(problem.T, leftovers.B.size)
    rows, effects = np.nonzero(held & (leftovers.correlation < -max(least, _STRONG) / 2))
    pairs: dict[frozenset[int], tuple[float, int, int]] = {}
    for k in np.argsort(leftovers.correlation[rows, effects], kind="stable")[:_EXAMINED]:
        row, effect = int(rows[k]), int(effects[k])
        strength, pair = leftovers.partial(row, effect), frozenset([row % N, effect])
        freedom = problem.T - int(np.count_nonzero(leftovers.B[:, effect]))
        if strength < -max(detectable(freedom, leftovers.B.size), _STRONG):
            pairs[pair] = min(pairs.get(pair, (0.0, 0, 0)), (strength, row, effect))
    found = sorted(pairs.values())
    if not found:
        return None
    shown = [
        f"between {names[min(row, effect)]!r} and {names[max(row, effect)]!r} at lag 0"
        if row < N
        else f"of {names[row % N]!r} on {names[effect]!r} at lag {row // N}"
        for _, row, effect in found[:_SHOWN]
    ]
    shown = [f"{text} (correlation {hit[0]:.2f})" for text, hit in zip(shown, found, strict=False)]
    lagged = all(row >= N for _, row, _ in found)
    return (
        "the data hold a strong negative effect, which non-negative weights cannot fit: "
        f"{'; '.join(shown)}{'; and more' if len(found) > _SHOWN else ''}. Use signed=True "
        "(--signed)" + (', or signed="lags" (--signed lags) for the lags alone' if lagged else "")
    )


def empty_graph(problem: Formulation, leftovers: Leftovers, negative: bool) -> str | None:
    """Give the likely reason for a graph without edges. `negative` says that signs are one."""
    correlation, columns = leftovers.correlation, problem.columns
    if leftovers.B.any() or correlation.size == 1:
        return None
    least = detectable(problem.T, correlation.size, level=1 / problem.T)
    allowed = np.where(correlation > 0, problem.upper.T > 0, problem.lower.T < 0)
    usable = np.abs(correlation) * allowed
    row, effect = divmod(int(usable.argmax()), problem.N)
    if usable[row, effect] > least:
        pair = describe_entry(row, effect, problem.names)
        evidence = f"even {pair} (correlation {correlation[row, effect]:.2f})"
        reason = (
            f"the penalty removes {evidence}. Lower lambda_w and lambda_a (--lambda-w, "
            "--lambda-a), or leave them at their defaults, which follow the unit of the data"
        )
        if columns is not None and not columns.likelihood:
            price = np.broadcast_to(columns.l1.T, usable.shape)[row, effect]
            if price < columns.weight[effect] * abs(columns.gram[row, effect]):
                reason = (
                    f"the evidence falls short for {evidence}. See result.prune(0), or add rows"
                )
    elif negative or (correlation * ((problem.lower == 0) & (problem.upper > 0)).T).min() < -least:
        reason = "the effects in the data are negative. Use signed=True (--signed)"
    elif np.abs(correlation).max() > least:
        reason = "the constraints forbid every edge that the data support"
    else:
        reason = (
            f"the series look unrelated at {f'lags 0 to {problem.P}' if problem.P else 'lag 0'}. "
            f"{problem.T:,} rows show correlations above about {least:.2g}. More rows, or more "
            'lags with lags="auto" (--lags auto), may find others'
        )
    return f"the graph is empty: {reason}"
