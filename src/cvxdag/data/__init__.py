"""From what users have to what the solvers need: ``read`` -> ``Dataset`` -> ``Design``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cvxdag.data.dataset import Dataset
    from cvxdag.data.design import Design
    from cvxdag.data.options import ReadOptions
    from cvxdag.data.reader import read
    from cvxdag.data.restore import Restore

__all__ = ["Dataset", "Design", "ReadOptions", "Restore", "read"]

# Loaded on first use, so that the command line can list the options without NumPy.
_HOMES = {
    "Dataset": "dataset",
    "Design": "design",
    "ReadOptions": "options",
    "Restore": "restore",
    "read": "reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
