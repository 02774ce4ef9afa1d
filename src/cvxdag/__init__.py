"""Learn a DAG of instantaneous effects, and the lagged effects, from a time series.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "acyclicity": ["Acyclicity", "LogDet", "MatrixExponential"],
    "analysis.bootstrap": ["Bootstrap", "bootstrap"],
    "backends.base": ["Backend"],
    "backends.conic": ["Conic"],
    "backends.multipliers": ["Multipliers"],
    "backends.registry": ["register_backend"],
    "backends.subsets": ["Subsets"],
    "bounds.certificate": ["Certificate"],
    "columns": ["ColumnForm"],
    "data": ["read"],
    "errors": [
        "BackendError",
        "FitWarning",
        "FormulationError",
        "InfeasibleError",
        "InputError",
        "UnboundedError",
    ],
    "estimator": ["DagRegressor"],
    "graph": ["Graph"],
    "problem": ["Problem"],
    "recipes": ["formulate", "learn"],
    "result": ["Result", "load"],
    "run": ["Run"],
    "simulation": ["simulate"],
    "solution": ["Solution"],
    "terms.acyclic": ["Acyclic"],
    "terms.base": ["Constraint", "Penalty", "ProximalForm", "Score"],
    "terms.box": ["Bounds", "NonNegative"],
    "terms.knowledge": ["Forbid", "OnlyCause", "OnlyEffect", "Require", "Tiers"],
    "terms.l1": ["L1"],
    "terms.limits": ["MaxIncoming", "Stable"],
    "terms.penalties": ["AdaptiveL1", "CloseTo", "ElasticNet", "GroupLasso", "Ridge"],
    "terms.robust": ["AbsoluteDeviations", "Huber"],
    "terms.squares": ["GaussianLikelihood", "LeastSquares", "WeightedLeastSquares"],
}
_MODULES = ["exports", "metrics", "plots", "report"]
_HOME = {name: home for home, names in _HOMES.items() for name in names}

# The estimator needs scikit-learn, which a star import must not ask for.
__all__ = sorted({*_HOME, *_MODULES} - {"DagRegressor"})


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("cvxdag")
    if name in _MODULES:
        return import_module(f"cvxdag.{name}")
    if name in _HOME:
        return getattr(import_module(f"cvxdag.{_HOME[name]}"), name)
    raise AttributeError(f"module 'cvxdag' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
