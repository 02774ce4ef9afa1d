"""Checking what a conic solver says against the dual point that it returns.

Clarabel and SCS minimise ``xᵀPx/2 + c·x`` with ``b − Ax`` in a cone. For y in the dual cone, where
both keep it, every feasible x' costs at least ``−xᵀPx/2 − b·y + r·x'``, with the residual
``r = Px + c + Aᵀy``. If ``Aᵀy = 0`` and ``b·y < 0``, no x' is feasible.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats

CHECKED_SOLVERS = ("CLARABEL", "SCS")
# A certificate must be exact for a matrix whose entries each differ by no more than this share.
_FARKAS_TOLERANCE = 1e-7
_DROPPED_SHARES = (0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3)


def _primal_and_dual(solver: str, raw: Any) -> tuple[Floats, Floats]:
    x, y = (raw["x"], raw["y"]) if solver == "SCS" else (raw.x, raw.z)
    return np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)


def dual_shortfall(solver: str, data: Mapping[str, Any], raw: Any) -> float:
    """Return how far the bound of the dual point is below the solver's value.

    The residual is charged at twice the size of the solver's own x, and at one unit more.
    """
    x, y = _primal_and_dual(solver, raw)
    curved = data["P"] @ x if data.get("P") is not None else np.zeros(len(x))
    residual = np.abs(curved + data["c"] + data["A"].T @ y)
    # An infinite limit has the multiplier 0, and their product would be NaN.
    gap = x @ curved + data["c"] @ x + data["b"][y != 0] @ y[y != 0]
    shortfall = max(gap, 0.0) + 2 * residual @ np.abs(x) + residual.max(initial=0.0)
    return float(shortfall) if np.isfinite(shortfall) else math.inf


def _parts(dims: Any, sizes: Floats) -> Floats:
    """Give each row the size of the part that it must be dropped with, for y to stay dual-feasible.

    That is its whole cone, except that a second-order cone may lose any row but its first.
    """
    lengths = [1] * (dims.zero + dims.nonneg) + list(dims.soc)
    lengths += [n * (n + 1) // 2 for n in dims.psd] + [3] * (dims.exp + len(dims.p3d))
    labels = np.repeat(np.arange(len(lengths) + 1), [*lengths, len(sizes) - sum(lengths)])
    tails = np.append(False, labels[1:] == labels[:-1])
    tails &= labels < dims.zero + dims.nonneg + len(dims.soc)
    return np.where(tails, sizes, np.bincount(labels, sizes)[labels])


def proves_infeasible(solver: str, data: Mapping[str, Any], raw: Any) -> bool:
    """Check Farkas' certificate entry by entry, so that the problem's scaling does not matter.

    A solver leaves small multipliers on rows that play no part, and they are dropped first.
    """
    y, A, b = _primal_and_dual(solver, raw)[1], sparse.csr_array(data["A"]), data["b"]
    if y.shape != b.shape or not np.isfinite(y).all():
        return False
    sizes = abs(A)
    parts = _parts(data["dims"], np.abs(y) * (sizes.sum(axis=1) + np.abs(b)))
    linear = data["dims"].zero + data["dims"].nonneg
    y[data["dims"].zero : linear] = np.maximum(y[data["dims"].zero : linear], 0.0)
    for share in _DROPPED_SHARES:
        kept = np.where(parts > share * parts.max(), y, 0.0)
        left, scale = np.abs(A.T @ kept), sizes.T @ np.abs(kept)
        margin = 10 * _FARKAS_TOLERANCE * np.abs(b) @ np.abs(kept)
        if (left <= _FARKAS_TOLERANCE * scale).all() and b @ kept < -margin:
            return True
    return False
