"""Libraries that take up to a second to import, and that most fits never need."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["cp", "nx", "pd"]


class _Library:
    """Stands for a module, which is imported when one of its names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._name), name)


if TYPE_CHECKING:
    import cvxpy as cp
    import networkx as nx
    import pandas as pd
else:
    cp, nx, pd = map(_Library, ["cvxpy", "networkx", "pandas"])
