"""The parameters of the method of multipliers."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

from cvxdag.acyclicity import Acyclicity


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
        def require(name: str, kind: type, least: float, most: float, wording: str) -> None:
            value = getattr(self, name)
            if not (isinstance(value, kind) and least <= value < most):  # type: ignore[operator]
                raise ValueError(f"{name} must be {wording}, not {value!r}")

        tiny = math.ulp(0.0)
        require("alpha", numbers.Real, 0, math.inf, "0 or more")
        require("c", numbers.Real, tiny, math.inf, "positive")
        require("beta", numbers.Real, 1, math.inf, "1 or more")
        require("gamma", numbers.Real, tiny, 1, "between 0 and 1")
        require("effort", numbers.Real, 0, math.inf, "0 or more")
        require("max_outer", numbers.Integral, 1, math.inf, "a whole number, 1 or more")
        if self.tolerance is not None:
            require("tolerance", numbers.Real, tiny, math.inf, "positive")
        if self.max_inner is not None:
            require("max_inner", numbers.Integral, 1, math.inf, "a whole number, 1 or more")
        if self.inner not in ("auto", "tuned", "dense", "split", "cvxpy"):
            raise ValueError(f"inner must be auto, tuned, dense, split or cvxpy: {self.inner!r}")
        if not isinstance(self.acyclicity, Acyclicity | None):
            raise ValueError(
                f"acyclicity must be LogDet(), MatrixExponential() or another Acyclicity, not "
                f"{self.acyclicity!r}"
            )
