"""Learn a DAG of instantaneous effects, and the lagged effects, from a time series.

``__init__.pyi`` lists the public names. Each is imported on first use, so that the command line
starts at once.
"""

from typing import Any

import lazy_loader

_find, _, _names = lazy_loader.attach_stub(__name__, __file__)
# The estimator needs scikit-learn, which a star import must not ask for.
__all__ = [name for name in _names if name != "DagRegressor"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("cvxdag")
    return _find(name)


def __dir__() -> list[str]:
    return __all__
