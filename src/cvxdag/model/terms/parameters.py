"""CVXPY Parameters in place of a term's numbers."""

import sys
from functools import wraps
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


def let_parameters_scale(kind: type) -> None:
    """Make ``parameter * term`` reach the term, if CVXPY has been imported.

    CVXPY tries to turn any right operand into a constant, where Python expects it to decline.
    """
    expression = getattr(sys.modules.get("cvxpy"), "Expression", None)
    if expression is None or hasattr(multiply := expression.__mul__, "declines"):
        return

    @wraps(multiply)
    def declining(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, kind) else multiply(self, other)

    declining.declines = kind  # type: ignore[attr-defined]
    expression.__mul__ = declining
