"""The parameters of the method of multipliers."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

from cvxdag.backends.multipliers.acyclicity import Acyclicity
from cvxdag.core.checks import checked_count


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `cvxdag.Multipliers`."""

    alpha: float = 1.0
    c: float = 0.05
    beta: float = 5.0
    gamma: float = 0.25
    tolerance: float | None = None
    max_outer: int = 50
    max_inner: int | None = None
    inner: Literal["auto", "tuned", "dense", "split", "cvxpy"] = "auto"
    acyclicity: Acyclicity | None = None
    effort: float = 1.0

    def __post_init__(self) -> None:
        def require(name: str, least: float, most: float, wording: str) -> None:
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and least <= float(value) < most):
                raise ValueError(f"{name} must be {wording}, not {value!r}")

        tiny = math.ulp(0.0)
        require("alpha", 0, math.inf, "0 or more")
        require("c", tiny, math.inf, "positive")
        require("beta", 1, math.inf, "1 or more")
        require("gamma", tiny, 1, "between 0 and 1")
        require("effort", 0, math.inf, "0 or more")
        checked_count("max_outer", self.max_outer, 1)
        if self.tolerance is not None:
            require("tolerance", tiny, math.inf, "positive")
        if self.max_inner is not None:
            checked_count("max_inner", self.max_inner, 1)
        if self.inner not in ("auto", "tuned", "dense", "split", "cvxpy"):
            raise ValueError(f"inner must be auto, tuned, dense, split or cvxpy: {self.inner!r}")
        if not isinstance(self.acyclicity, Acyclicity | None):
            raise ValueError(
                f"acyclicity must be LogDet(), MatrixExponential() or another Acyclicity, not "
                f"{self.acyclicity!r}"
            )
