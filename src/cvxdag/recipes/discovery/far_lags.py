"""Whether `discover` must try more lags than it does by default."""

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.findings import Finding, Option
from cvxdag.data import Design
from cvxdag.diagnostics.delays import longest_delay
from cvxdag.diagnostics.residuals import MANY_WINDOWS, Residuals
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.recipes.presets import Preset

# The screen reaches this many lags at most, and this many regressors.
_MOST_LAGS, _MOST_SCREENED = 100, 4000
# Each number of lags costs a fit, so more are tried unasked only up to this many regressors.
_MOST_FITTED = 400


def long_delay(design: Design, tried: int, run: Run) -> Finding | None:
    """Screen the lags beyond those `tried`. Advise the `max_lags` that reaches a clear delay."""
    reach = min(_MOST_LAGS, _MOST_SCREENED // design.N - 1, design.T // 10)
    if reach <= tried or run.stopped:
        return None
    problem = Preset(score="unit-free", signed=True).problem(design)
    graph = pruned_graph(problem, low_effort_fit(problem, run)[0])
    residuals = Residuals.of(design, graph, MANY_WINDOWS)
    if not (residuals and (delay := longest_delay(residuals, range(tried + 1, reach + 1)))):
        return None
    cause, effect = design.names[delay.cause], design.names[delay.effect]
    return Finding.of(
        "long delay",
        (cause, effect),
        f"a delay beyond the lags that were tried: {effect!r} follows {cause!r} at lag {delay.lag} "
        f"(correlation {delay.correlation:.2f}). Use ",
        Option(max_lags=delay.lag + 1),
    )


def affordable(design: Design, lags: int) -> bool:
    """Tell whether so many lags are quick to try, and keep half of the windows."""
    runs = np.bincount(design.stretch())
    kept = np.maximum(runs - (lags - design.P), 0).sum()
    return design.N * (lags + 1) <= _MOST_FITTED and 2 * kept >= design.T
