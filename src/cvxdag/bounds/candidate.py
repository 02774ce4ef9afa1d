"""Taking in an answer that another tool may have made."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxdag.arrays import Floats
from cvxdag.dag import stack
from cvxdag.errors import InputError


def _matrix(given: Any, what: str, names: Sequence[str]) -> Floats:
    """Convert to floats, and put the rows and columns of a labelled table in the data's order."""
    if isinstance(given, list | tuple) and any(hasattr(part, "columns") for part in given):
        return np.array([_matrix(part, what, names) for part in given])
    if hasattr(given, "columns"):
        labels, rows = (
            [str(c) for c in given.columns],
            [str(r) for r in getattr(given, "index", [])],
        )
        if sorted(labels) == sorted(names):
            values = _matrix(given.to_numpy(), what, names)[:, [labels.index(n) for n in names]]
            rows = rows if sorted(rows) == sorted(names) else labels
            if len(values) % len(names):
                return values
            blocks = values.reshape(-1, len(names), len(names))
            return blocks[:, [rows.index(name) for name in names]].reshape(values.shape)
        if labels != [str(position) for position in range(len(labels))]:
            raise InputError(f"{what} has the columns {labels}, and the data have {list(names)}")
    if hasattr(given, "toarray"):
        given = given.toarray()
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or infinity")
    return values


def candidate(W: Any, A: Any, names: Sequence[str], P: int) -> Floats:
    """Return W stacked above A, (D, N), or say what is wrong with their shapes or values."""
    N = len(names)
    top = _matrix(W, "W", names)
    rest = np.zeros(0) if A is None else _matrix(A, "A", names)
    if top.shape != (N, N):
        raise InputError(f"W must have the shape {(N, N)} for {N} series, not {top.shape}")
    if rest.shape not in [(P, N, N), (N * P, N)] and (P or rest.size):
        found = "it is missing" if A is None else f"it has {rest.shape}"
        raise InputError(f"A must have the shape {(P, N, N)} or {(N * P, N)} for {P} lags; {found}")
    return stack(top, rest)
