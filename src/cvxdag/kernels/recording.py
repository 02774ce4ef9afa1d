"""A lasso's terms on the Gram matrix of one recording."""

from cvxdag.core.arrays import Floats
from cvxdag.kernels.compiler import subroutine
from cvxdag.kernels.gram import GramLasso


@subroutine
def on_gram(p: GramLasso, gram: Floats, spread: Floats, mu: float) -> GramLasso:
    """Return the lasso with another Gram matrix, its spreads and its curvature."""
    entries = p.l1, p.ridge, p.pull, p.lower, p.upper
    return GramLasso(gram, spread, p.weight, p.constant, *entries, p.likelihood, mu, p.rounding)
