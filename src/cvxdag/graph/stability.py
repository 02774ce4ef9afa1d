"""The spectral radius of a structural vector autoregression.

With the series grouped into strongly connected components, the companion matrix is block
triangular. So each component is measured alone, and a series on no loop costs nothing.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import topological_order


def spectral_radius(W: Floats, A: Floats, units: Floats) -> float:
    """Return the largest modulus of an eigenvalue of the reduced form's companion matrix.

    Parameters
    ----------
    W, A : (N, N) and (P, N, N) arrays
        As [cause, effect], with W acyclic.
    units : (N,) array
        A typical size of each series. It changes no eigenvalue, and only keeps the algebra precise.
    """
    if not len(A):
        return 0.0
    units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
    effects = [_rescaled(matrix, units) for matrix in (W, *A)]
    links = sum((abs(matrix) for matrix in effects[1:]), abs(effects[0]))
    groups = connected_components(links, connection="strong")[1]
    sizes = np.bincount(groups)
    own = np.diagonal(A, axis1=1, axis2=2).T
    radii = [_autoregression_radius(own[(sizes[groups] == 1) & own.any(axis=1)])]
    order = topological_order(W)
    for group in np.flatnonzero(sizes > 1):
        members = order[groups[order] == group]
        radii.append(_Companion([matrix[members][:, members] for matrix in effects]).radius())
    return max(radii)


def _rescaled(matrix: Floats, units: Floats) -> sparse.csr_array:
    causes, effects = np.divmod(np.flatnonzero(matrix != 0), len(matrix))
    weights = matrix[causes, effects] * units[causes] / units[effects]
    return sparse.csr_array((weights, (causes, effects)), shape=matrix.shape)


def _autoregression_radius(weights: Floats) -> float:
    """Return the largest radius among series that depend on their own past (n, P) alone."""
    return max((float(np.abs(np.roots([1.0, *-row])).max()) for row in weights), default=0.0)


class _Companion:
    """The companion matrix of one component, restricted to the past values that some edge uses."""

    def __init__(self, effects: list[sparse.csr_array]) -> None:
        self.N = N = effects[0].shape[0]
        lagged = sparse.vstack(effects[1:], format="csr")
        read = (np.diff(lagged.indptr) > 0).reshape(-1, N)
        self.state = np.flatnonzero(np.logical_or.accumulate(read[::-1])[::-1])
        self.lagged = lagged[self.state].T.tocsr()
        # The series come in causal order, so without pivoting the factor has no fill.
        triangle = (sparse.eye_array(N) - effects[0]).T.tocsc()
        self.factor = splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0.0)
        # Each past value comes from the new row, or from the value one lag nearer.
        nearer = N + np.searchsorted(self.state, self.state - N)
        self.source = np.where(self.state < N, self.state, nearer)

    def step(self, past: Floats) -> Floats:
        return np.concatenate([self.factor.solve(self.lagged @ past), past])[self.source]

    def radius(self) -> float:
        size = len(self.state)
        # For a small matrix, finding all eigenvalues is as quick as finding the largest few.
        if size <= 300:
            return float(np.abs(np.linalg.eigvals(self.step(np.eye(size)))).max())
        start = np.random.default_rng(0).random(size)
        operator = LinearOperator((size, size), self.step, dtype=np.float64)
        try:
            # Asked for one eigenvalue only, ARPACK may converge to the second largest.
            values = eigs(
                operator, k=6, ncv=48, v0=start, tol=1e-9, maxiter=60, return_eigenvectors=False
            )
        except ArpackError:
            return self._power_iteration(start)
        return float(np.abs(values).max())

    def _power_iteration(self, past: Floats) -> float:
        """Return the mean growth rate of a vector, which works even if many eigenvalues tie."""
        logs = np.empty(3000)
        for t in range(len(logs)):
            past = self.step(past)
            size = float(np.linalg.norm(past))
            if size == 0:
                return 0.0
            past, logs[t] = past / size, math.log(size)
        return math.exp(logs[len(logs) // 3 :].mean())
