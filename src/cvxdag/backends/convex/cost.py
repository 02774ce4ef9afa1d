"""The memory and the time that CVXPY will need, estimated without importing it."""

import numpy as np

from cvxdag.core.arrays import Ints
from cvxdag.model.formulation import Formulation

# What compiling costs for each nonzero of the solver's matrix.
_BYTES_EACH, _SECONDS_EACH = 200, 2e-6
_MOST_BYTES = 8e9


def solver_nonzeros(counts: Ints, D: int, rows: float) -> float:
    """Estimate the nonzeros of the solver's matrix, if the targets use `counts` (N,) regressors.

    Each target brings a factor of its Gram block, and `rows` rows of data for each regressor.
    """
    return float(counts @ (counts / 2 + rows) + 10 * len(counts) * D)


def full_nonzeros(formulation: Formulation) -> float:
    """Return `solver_nonzeros` for the problem in which every coefficient is a variable."""
    D, general = formulation.design.D, {id(term) for term in formulation.inseparable}
    on_rows = sum(id(part.term) in general for part in formulation.scores)
    return solver_nonzeros(np.full(formulation.N, D), D, 1.3 * on_rows * formulation.T)


def compile_seconds(nonzeros: float) -> float:
    """Estimate the time that passes before a solver first looks at the clock."""
    return _SECONDS_EACH * nonzeros


def too_large(nonzeros: float) -> str | None:
    """Say how much memory CVXPY would need, if that is too much to try."""
    needed = _BYTES_EACH * nonzeros
    return f"CVXPY would need about {needed / 1e9:.0f} GB" if needed > _MOST_BYTES else None
