"""What the graph leaves unexplained, as correlations of its residuals with the regressors."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask, row_chunks
from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.findings import Finding, Option, Part
from cvxdag.core.sparse import Sparse, nonzeros, table_of
from cvxdag.diagnostics.residuals import EXACT_SHARE, causes_of, critical_correlation
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import mean_squares
from cvxdag.model.terms.entries import describe_entry

_STRONG_CORRELATION = 0.2
_EXAMINED, _SHOWN = 20, 4


@dataclass(frozen=True, eq=False)
class ResidualMoments:
    """The second moments of a graph's residuals, from the Gram matrix alone.

    Attributes
    ----------
    gram : (D, D) array
    B : (N, D) table
    noise : (N,) array
        The root mean square of each residual, or infinity where it is only rounding error.
    r_squared : (N,) array
    rows : int
        The effective number of rows behind `gram`.
    """

    gram: Floats
    B: Sparse
    noise: Floats
    r_squared: Floats
    rows: int

    @classmethod
    def of(cls, problem: Formulation, graph: Graph) -> "ResidualMoments":
        """Compute them for a fitted graph."""
        gram, B = problem.gram, table_of(stack(graph.W, graph.A, copy=False))
        squares, variance = mean_squares(gram, B), np.diag(gram)[: problem.N]
        noise = np.sqrt(np.where(squares <= EXACT_SHARE * variance, np.inf, squares))
        rows = problem.T if graph._rows is None else round(graph._rows.mean())
        return cls(gram, B, noise, 1 - squares / np.maximum(variance, 1e-300), rows)

    def correlations(self, targets: slice) -> Floats:
        """Correlate some residuals with each regressor, as (n, D). A target's own entry is 0."""
        B = self.B if targets.stop - targets.start == len(self.noise) else self.B[targets]
        moments = self.gram[targets] - B @ self.gram
        moments /= np.sqrt(np.maximum(np.diag(self.gram), 1e-300))
        moments /= self.noise[targets, None]
        np.fill_diagonal(moments[:, targets], 0.0)
        return moments

    def partial_correlation(self, regressor: int, target: int) -> float:
        """Return one of those correlations with the target's causes held fixed."""
        used = np.append(causes_of(self.B, target), regressor)
        spread, block = np.sqrt(self.gram[used, used]), self.gram[np.ix_(used, used)]
        weights = self.B.data[self.B.indptr[target] : self.B.indptr[target + 1]]
        plain = (self.gram[target, used] - weights @ block[:-1]) / (spread * self.noise[target])
        block = block / np.outer(spread, spread)
        slopes = np.linalg.solve(block[:-1, :-1] + 1e-10 * np.eye(len(weights)), block[:-1, -1])
        unexplained, direct = 1 - block[:-1, -1] @ slopes, plain[-1] - slopes @ plain[:-1]
        return float(np.clip(direct / np.sqrt(unexplained), -1, 1)) if unexplained > 1e-8 else 0.0


def _non_negative(problem: Formulation) -> Mask:
    """Mark the coefficients (N, D) that may be positive but not negative."""
    return np.broadcast_to(
        (problem.lower == 0) & (problem.upper > 0), (problem.N, problem.design.D)
    )


def negative_effects(problem: Formulation, moments: ResidualMoments) -> Finding | None:
    """Name the strong negative effects that a sign constraint keeps out."""
    N, D, names, constrained = problem.N, problem.design.D, problem.names, _non_negative(problem)
    if not constrained.any():
        return None
    # A partial correlation can exceed the plain one, so candidates need only half the size.
    least = max(critical_correlation(moments.rows, N * D), _STRONG_CORRELATION) / 2
    candidates = []
    for part in row_chunks(N, D):
        correlation = moments.correlations(part)
        targets, regressors = nonzeros(constrained[part] & (correlation < -least))
        values = correlation[targets, regressors]
        for k in np.argsort(values, kind="stable")[:_EXAMINED]:
            candidates.append((values[k], int(regressors[k]), int(targets[k]) + part.start))
    by_pair: dict[frozenset[int], list[tuple[float, int, int, int]]] = {}
    for _, regressor, target in sorted(candidates)[:_EXAMINED]:
        partial = moments.partial_correlation(regressor, target)
        freedom = moments.rows - len(causes_of(moments.B, target))
        if partial < -max(critical_correlation(freedom, N * D), _STRONG_CORRELATION):
            cause, lag = series_and_lag(regressor, N)
            by_pair.setdefault(frozenset([cause, target]), []).append((partial, lag, cause, target))
    if not (found := sorted(map(min, by_pair.values()))):
        return None
    shown = []
    for partial, lag, cause, target in found[:_SHOWN]:
        first, second = (names[j] for j in ((cause, target) if lag else sorted((cause, target))))
        pair = f"of {first!r} on {second!r}" if lag else f"between {first!r} and {second!r}"
        shown.append(f"{pair} at lag {lag} (correlation {partial:.2f})")
    only_lagged = all(lag for _, lag, _, _ in found)
    return Finding.of(
        "negative effect",
        dict.fromkeys(names[j] for _, _, *ends in found for j in ends),
        "the data hold a strong negative effect, which non-negative weights cannot fit: "
        f"{'; '.join(shown)}{'; and more' if len(found) > _SHOWN else ''}. Use ",
        Option(signed=True),
        *((", or ", Option(signed="lags"), " for the lags alone") if only_lagged else ()),
    )


def empty_graph(
    problem: Formulation, moments: ResidualMoments, signs: str | None
) -> Finding | None:
    """Give the likely reason for an empty graph. `signs` is the finding of `negative_effects`."""
    if moments.B.nnz or problem.design.D == 1:
        return None
    correlation, columns = moments.correlations(slice(0, problem.N)), problem.columns
    least = critical_correlation(moments.rows, correlation.size, level=1 / problem.T)
    # The bounds of a separable problem also close the edges that a limit rules out.
    bounds = (problem.graph_form and problem.separable) or problem
    usable = np.abs(correlation) * np.where(correlation > 0, bounds.upper > 0, bounds.lower < 0)
    regressor, target = divmod(int(usable.T.argmax()), problem.N)
    remedy: list[str | Option] = []
    if usable[target, regressor] > least:
        pair = describe_entry(regressor, target, problem.names)
        evidence = f"even {pair} (correlation {correlation[target, regressor]:.2f})"
        reason = (
            f"the penalty removes {evidence}. Lower lambda_w and lambda_a (--lambda-w, "
            "--lambda-a), or leave them at their defaults, which follow the unit of the data"
        )
        if columns is not None and not problem.fits_scale:
            # If the gradient exceeds the penalty, the lasso kept the edge and pruning dropped it.
            penalty = np.broadcast_to(columns.l1, usable.shape)[target, regressor]
            if penalty < columns.weight[target] * abs(columns.gram[regressor, target]):
                reason = (
                    f"the evidence falls short for {evidence}. See result.prune(0), or add rows"
                )
    elif signs or (correlation * _non_negative(problem)).min() < -least:
        reason, remedy = "the effects in the data are negative. Use ", [Option(signed=True)]
    elif np.abs(correlation).max() > least:
        reason = "the constraints forbid every edge that the data support"
    else:
        reason = (
            f"the series look unrelated at {f'lags 0 to {problem.P}' if problem.P else 'lag 0'}. "
            f"{moments.rows:,} rows show correlations above about {least:.2g}. More rows"
        )
        more: list[Part] = [", or more lags with ", Option(lags="auto"), ","]
        remedy = [*([] if problem._lags_chosen else more), " may find others"]
    return Finding.of("empty graph", (), f"the graph is empty: {reason}", *remedy)
