"""The first-order path, for terms that offer a proximal operator."""

from cvxdag.engine.settings import Settings
from cvxdag.formulation import Formulation


def refusal(formulation: Formulation, settings: Settings) -> str | None:
    """Say why this path cannot take the formulation, if it cannot."""
    return "the first-order path is not available"
