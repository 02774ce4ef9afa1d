"""The solver for formulations with terms about the graph."""

from cvxdag.backends.multipliers.path_separable import SeparablePath
from cvxdag.backends.multipliers.settings import Settings


class BestSubsetPath(SeparablePath):
    """A search over orderings, in which each target chooses its causes step by step."""

    def refusal(self, settings: Settings) -> str | None:
        return "terms about the graph have no search"
