"""A list of the only pairs that may be linked."""

from collections.abc import Iterable

import numpy as np

from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.box import Box
from cvxdag.model.terms.entries import Series, series_index


class Among(Box):
    """No edges between series but for these pairs, at any lag. A series' own past stays free.

    Parameters
    ----------
    pairs : list of (cause, effect)
        Names or positions.
    """

    def __init__(self, pairs: Iterable[tuple[Series, Series]]) -> None:
        self.pairs = list(pairs)
        for pair in self.pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise FormulationError(f"Among takes a list of (cause, effect), not {pair!r}")

    def column_form(self, design: Design) -> ColumnForm:
        allowed = np.eye(design.N, dtype=bool)
        for cause, effect in self.pairs:
            allowed[series_index(cause, design.names), series_index(effect, design.names)] = True
        room = np.tile(np.where(allowed, np.inf, 0.0), (design.P + 1, 1))
        return ColumnForm(lower=-room, upper=room)
