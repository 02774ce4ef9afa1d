"""What the graph leaves unexplained, as correlations of its residuals with the regressors."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask, slabs
from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import Sparse, nonzeros, table_of
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import mean_squares
from cvxdag.model.terms.entries import describe_entry

# The chance that a check finds something significant in noise.
LEVEL = 1e-4
_STRONG = 0.2
_EXAMINED, _SHOWN = 20, 4


@dataclass(frozen=True, eq=False)
class ResidualMoments:
    """The residuals of a graph, as the Gram matrix knows them.

    Attributes
    ----------
    gram : (D, D) array
    B : (N, D) table
    noise : (N,) array
        The root mean square of each residual.
    exact : (N,) mask
        The series whose residual is only rounding error.
    """

    gram: Floats
    B: Sparse
    noise: Floats
    exact: Mask

    @classmethod
    def of(cls, problem: Formulation, graph: Graph) -> "ResidualMoments":
        """Compute them for a fitted graph."""
        gram, B = problem.gram, table_of(stack(graph.W, graph.A, copy=False))
        squares, variance = mean_squares(gram, B), np.diag(gram)[: problem.N]
        exact = squares <= 1e-10 * variance
        return cls(gram, B, np.sqrt(np.where(exact, variance, squares)), exact)

    def correlations(self, targets: slice) -> Floats:
        """Return those (n, D) of some residuals with each regressor, but 0 for their own series."""
        B = self.B if targets.stop - targets.start == len(self.noise) else self.B[targets]
        moments = self.gram[targets] - B @ self.gram
        moments /= np.sqrt(np.maximum(np.diag(self.gram), 1e-300))
        moments /= np.where(self.exact, np.inf, self.noise)[targets, None]
        np.fill_diagonal(moments[:, targets], 0.0)
        return moments

    def causes(self, target: int) -> Ints:
        """Return the regressors that a target uses."""
        return self.B.indices[self.B.indptr[target] : self.B.indptr[target + 1]]

    def partial(self, row: int, target: int) -> float:
        """Return one correlation with the target's present causes held fixed."""
        causes, gram = self.causes(target), self.gram
        spread, (correlation,) = (
            np.sqrt(np.diag(gram)),
            self.correlations(slice(target, target + 1)),
        )
        block = gram[np.ix_(causes, causes)] / np.outer(spread[causes], spread[causes])
        shared = gram[causes, row] / (spread[causes] * spread[row])
        weights = np.linalg.solve(block + 1e-10 * np.eye(len(causes)), shared)
        left = 1 - shared @ weights
        direct = correlation[row] - weights @ correlation[causes]
        return float(np.clip(direct / np.sqrt(left), -1, 1)) if left > 1e-8 else 0.0


def detectable(rows: float, tests: int, level: float = LEVEL) -> float:
    """Return the correlation that the largest of several exceeds by chance at most at `level`."""
    return float(np.sqrt(-np.expm1(-2 * np.log(tests / level) / max(rows - 2, 1))))


def negative_effects(problem: Formulation, leftovers: ResidualMoments) -> Finding | None:
    """Name the strong negative effects that a sign constraint keeps out."""
    N, D, names = problem.N, problem.design.D, problem.names
    held = np.broadcast_to((problem.lower == 0) & (problem.upper > 0), (N, D))
    # Holding other causes fixed can only strengthen a correlation, so weaker ones are examined.
    least, examined = max(detectable(problem.T, N * D), _STRONG) / 2, []
    for part in slabs(N, D):
        correlation = leftovers.correlations(part)
        targets, rows = nonzeros(held[part] & (correlation < -least))
        for k in np.argsort(correlation[targets, rows], kind="stable")[:_EXAMINED]:
            examined.append((correlation[targets[k], rows[k]], rows[k], targets[k] + part.start))
    pairs: dict[frozenset[int], tuple[float, int, int]] = {}
    for _, *ends in sorted(examined)[:_EXAMINED]:
        row, target = map(int, ends)
        strength, pair = (
            leftovers.partial(row, target),
            frozenset([series_and_lag(row, N)[0], target]),
        )
        freedom = problem.T - len(leftovers.causes(target))
        if strength < -max(detectable(freedom, N * D), _STRONG):
            pairs[pair] = min(pairs.get(pair, (0.0, 0, 0)), (strength, row, target))
    found = sorted(pairs.values())
    if not found:
        return None
    edges = [(*series_and_lag(row, N), target) for _, row, target in found]
    shown = [
        f"of {names[cause]!r} on {names[target]!r} at lag {lag}"
        if lag
        else f"between {names[min(cause, target)]!r} and {names[max(cause, target)]!r} at lag 0"
        for cause, lag, target in edges[:_SHOWN]
    ]
    shown = [f"{text} (correlation {hit[0]:.2f})" for text, hit in zip(shown, found, strict=False)]
    lagged = all(lag for _, lag, _ in edges)
    return Finding.of(
        "negative effect",
        dict.fromkeys(names[j] for cause, _, target in edges for j in (cause, target)),
        "the data hold a strong negative effect, which non-negative weights cannot fit: "
        f"{'; '.join(shown)}{'; and more' if len(found) > _SHOWN else ''}. Use ",
        Option(signed=True),
        *(", or ", Option(signed="lags"), " for the lags alone") * lagged,
    )


def empty_graph(problem: Formulation, leftovers: ResidualMoments, negative: bool) -> Finding | None:
    """Give the likely reason for a graph without edges. `negative` says that signs are one."""
    if leftovers.B.nnz or problem.design.D == 1:
        return None
    correlation, columns = leftovers.correlations(slice(0, problem.N)), problem.columns
    least = detectable(problem.T, correlation.size, level=1 / problem.T)
    allowed = np.where(correlation > 0, problem.upper > 0, problem.lower < 0)
    usable = np.abs(correlation) * allowed
    row, target = divmod(int(usable.T.argmax()), problem.N)
    remedy: list[str | Option] = []
    if usable[target, row] > least:
        pair = describe_entry(row, target, problem.names)
        evidence = f"even {pair} (correlation {correlation[target, row]:.2f})"
        reason = (
            f"the penalty removes {evidence}. Lower lambda_w and lambda_a (--lambda-w, "
            "--lambda-a), or leave them at their defaults, which follow the unit of the data"
        )
        if columns is not None and not problem.fits_scale:
            price = np.broadcast_to(columns.l1, usable.shape)[target, row]
            if price < columns.weight[target] * abs(columns.gram[row, target]):
                reason = (
                    f"the evidence falls short for {evidence}. See result.prune(0), or add rows"
                )
    elif negative or (correlation * ((problem.lower == 0) & (problem.upper > 0))).min() < -least:
        reason, remedy = "the effects in the data are negative. Use ", [Option(signed=True)]
    elif np.abs(correlation).max() > least:
        reason = "the constraints forbid every edge that the data support"
    else:
        reason = (
            f"the series look unrelated at {f'lags 0 to {problem.P}' if problem.P else 'lag 0'}. "
            f"{problem.T:,} rows show correlations above about {least:.2g}. More rows, or more "
            "lags with "
        )
        remedy = [Option(lags="auto"), ", may find others"]
    return Finding.of("empty graph", (), f"the graph is empty: {reason}", *remedy)
