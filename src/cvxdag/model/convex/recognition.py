"""Telling from a formulation's forms whether it is of this kind."""

from cvxdag.model.separable import SeparableProblem
from cvxdag.model.term_forms import TermForms


def convex_problem(stated: TermForms) -> SeparableProblem | None:
    """Return the terms as one problem for each target, if they are of this kind."""
    return None
