"""What a CVXPY problem will cost, estimated without importing CVXPY."""

from cvxdag.model.formulation import Formulation

_BYTES_EACH = 200
_MOST_BYTES = 8e9
_SECONDS_EACH = 2e-6


def estimated_nonzeros(formulation: Formulation) -> float:
    """Estimate the entries of the solver's matrix: a Gram factor, or all rows, for each target."""
    N, D = formulation.N, formulation.design.D
    general = {id(term) for term in formulation.inseparable}
    readers = sum(id(part.term) in general for part in formulation.scores)
    return N * D * (D / 2 + 10 + 1.3 * readers * formulation.T)


def compile_seconds(formulation: Formulation) -> float:
    """Estimate the time that passes before a solver first looks at the clock."""
    return _SECONDS_EACH * estimated_nonzeros(formulation)


def too_large(formulation: Formulation) -> str | None:
    """Say so if CVXPY could not even compile the problem."""
    needed = _BYTES_EACH * estimated_nonzeros(formulation)
    if needed <= _MOST_BYTES:
        return None
    return (
        f"CVXPY would need about {needed / 1e9:.0f} GB to compile it for {formulation.N} series, "
        f"{formulation.P} lags and {formulation.T} windows"
    )
