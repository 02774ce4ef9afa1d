"""What is kept of a term when a problem is stated, so that only its Parameters can change later."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.terms.parameters import is_expression

# The attributes of a `Model` that hold the rows, and those that differ between its uses.
ON_ROWS = frozenset({"data", "prediction", "rows", "design"})
ON_USE = frozenset({"lifted", "fixed", "symbolic", "offset"})


def copied(value: Any) -> Any:
    """Copy arrays, tables and the plain containers around them. Anything else is shared."""
    if type(value) in (list, tuple, set):
        return type(value)(map(copied, value))
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if type(value) is dict:
        return {key: copied(item) for key, item in value.items()}
    table = hasattr(value, "shape") and hasattr(value, "copy") and not is_expression(value)
    return value.copy() if table else value


@dataclass(frozen=True, eq=False)
class Record:
    """The result of calling a user's term on a symbolic `Model`.

    Attributes
    ----------
    trees : list
        Its expression, or its constraints.
    variables : list
        `Model._variables`, which those trees are written in.
    private : list
        The variables that the call made, and that the term does not keep as attributes.
    read : set of str
        The attributes of the model that the term asked for.
    touched : set of str
        `Model.touched`.
    last_id : int
        A number that no CVXPY id in the trees exceeds.
    """

    design: Design
    fits_scale: bool
    trees: list[Any]
    variables: list[Any]
    private: list[Any]
    read: frozenset[str]
    touched: frozenset[str]
    last_id: int

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # CVXPY tells variables apart by ids that each process counts from 1. Drawing ids up to the
        # last one here keeps a new variable from being taken for one of these.
        while cp.lin_ops.lin_utils.get_id() < self.last_id:
            pass


@dataclass(eq=False)
class Statement:
    """A term as it was stated on one design.

    Attributes
    ----------
    source : Term or None
        The object that the stated term is a copy of. A pickle leaves it out.
    record : Record or None
        Until the term is first asked for its trees, this may be that of an earlier design.
    """

    design: Design
    source: Any
    record: Record | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Statement":
        # A deep copy of the trees would have Parameters that the user cannot reach.
        return self


@dataclass(frozen=True)
class LostFunction:
    """What is left of a function that a pickle did not hold: the text that it prints as."""

    text: str

    def __repr__(self) -> str:
        return self.text

    def __call__(self, m: Any) -> Any:
        raise FormulationError(
            "its function was left out when it was pickled, and other data need it. State the "
            "problem again with the original term"
        )


@dataclass(frozen=True)
class PackedFunction:
    """A function on its way into a pickle, which holds its code only if that is `needed`."""

    function: Callable[..., Any]
    text: str
    needed: bool

    def __deepcopy__(self, memo: dict[int, Any]) -> Callable[..., Any]:
        return self.function

    def __reduce__(self) -> Any:
        if self.needed:
            from joblib import wrap_non_picklable_objects

            try:
                return wrap_non_picklable_objects(self.function, keep_wrapper=False).__reduce__()
            except Exception:
                # The trees still serve for all but other rows, and `LostFunction` explains those.
                pass
        return LostFunction, (self.text,)
