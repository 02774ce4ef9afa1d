"""CVXPY Parameters in place of a term's numbers."""

import inspect
import sys
from functools import partial
from typing import Any

import numpy as np

# The value of an unset Parameter. It passes the checks of every setting that may be a fraction.
PLACEHOLDER = 0.5


def is_expression(value: object) -> bool:
    """Tell whether a value is a CVXPY expression, without importing CVXPY."""
    return isinstance(value, getattr(sys.modules.get("cvxpy"), "Expression", ()))


def present_value(value: Any, placeholder: float = PLACEHOLDER) -> Any:
    """Return the numbers that an expression of Parameters has now, and anything else as it is."""
    if isinstance(value, list | tuple) and any(map(is_expression, value)):
        return [present_value(item, placeholder) for item in value]
    if not is_expression(value):
        return value
    found = np.full(value.shape, placeholder) if value.value is None else np.array(value.value)
    return found if found.ndim else float(found)


def parameters_in(*values: Any) -> list[Any]:
    """Return the Parameters among some settings, and in those that are lists."""
    flat = [
        item for value in values for item in (value if isinstance(value, list | tuple) else [value])
    ]
    return [parameter for item in flat if is_expression(item) for parameter in item.parameters()]


class _Product:
    """``Expression.__mul__``, which lets a scalar of Parameters decline a term on its right.

    CVXPY turns any right operand into a constant, where Python expects it to decline. Every other
    expression gets CVXPY's own method, with no call in between.
    """

    def __init__(self, multiply: Any, kind: type) -> None:
        self.multiply, self.kind = multiply, kind

    def __get__(self, factor: Any, owner: type) -> Any:
        if factor is not None and factor.is_scalar() and factor.is_constant():
            return partial(self._times, factor)
        return self.multiply.__get__(factor, owner)

    def _times(self, factor: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, self.kind) else self.multiply(factor, other)


def let_parameters_scale(kind: type) -> None:
    """Make ``parameter * term`` reach the term, once code outside cvxdag makes one beside CVXPY."""
    expression = getattr(sys.modules.get("cvxpy"), "Expression", None)
    if expression is None or isinstance(multiply := vars(expression)["__mul__"], _Product):
        return
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    if not (frame and frame.f_globals.get("__name__", "").startswith("cvxdag.")):
        expression.__mul__ = _Product(multiply, kind)
