"""Checking the whole numbers that users give."""

from numbers import Integral
from typing import TypeGuard

from cvxdag.errors import InputError


def is_whole(value: object) -> TypeGuard[int]:
    """Tell whether a value is an integer, of Python or of NumPy, and not True or False."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def checked_count(name: str, value: object, least: int, otherwise: str = "") -> int:
    """Return `value` if it is an integer ≥ `least`. The error lists `otherwise` as allowed too."""
    if not is_whole(value) or value < least:
        raise InputError(f"{name} must be a whole number from {least}{otherwise}, not {value!r}")
    return int(value)
