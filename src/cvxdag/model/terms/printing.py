"""Showing the arguments of a term as they were written."""

import ast
import inspect
from collections.abc import Callable
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from cvxdag.model.terms.parameters import present_value


def show_value(value: object) -> str:
    """Return a short `repr`, with large arrays given by their shape."""
    value = present_value(value)
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist()) if value.size <= 8 else f"<array {value.shape}>"
    if hasattr(value, "shape"):
        return f"<{type(value).__name__} {value.shape}>"
    # A float with so many digits was computed and not typed, so six of them are enough.
    return f"{value:.6g}" if isinstance(value, float) and len(repr(value)) > 14 else repr(value)


def show_function(function: Callable[..., Any]) -> str:
    """Return the source of a lambda where it can be found, and otherwise the function's name."""
    name = getattr(function, "__name__", repr(function))
    if name != "<lambda>":
        return name
    try:
        return _lambda_in("".join(inspect.findsource(function)[0]), function.__code__)
    except (OSError, SyntaxError):
        return "lambda m: ..."


# Terms are printed many times in a solve, and parsing their whole file each time is slow.
@lru_cache(maxsize=256)
def _lambda_in(source: str, code: CodeType) -> str:
    # Several lambdas can share a line, so the one is taken whose body holds the most of this code.
    spots = {(line, column) for line, _, column, _ in code.co_positions() if line and column}

    def fit(node: ast.Lambda) -> tuple[int, int]:
        start = (node.body.lineno, node.body.col_offset)
        end = (node.body.end_lineno or 0, node.body.end_col_offset or 0)
        return sum(start <= spot < end for spot in spots), node.col_offset

    lambdas = [
        node
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno
    ]
    text = ast.get_source_segment(source, max(lambdas, key=fit)) if lambdas else None
    return " ".join(text.split()) if text else "lambda m: ..."
