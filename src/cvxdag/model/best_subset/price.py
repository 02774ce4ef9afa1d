"""The default price of an edge."""

import numpy as np

from cvxdag.data import Design
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import SeparableProblem


def default_prices(design: Design, lasso: SeparableProblem) -> tuple[float, float]:
    """Return the prices of an edge of W and of A, in the objective's units.

    They are those of the extended BIC, ``(log T + 2 log D) / 2T``, for a choice among D regressors.
    `lasso` is the objective without its terms about the graph. Beside a smooth score it is that
    kind of problem.
    """
    price = objective_unit(lasso) * (np.log(design.T) + 2 * np.log(design.D)) / (2 * design.T)
    return float(price), float(price)
