"""Pictures of a result, with matplotlib alone.

Each function returns a `Figure` that pyplot does not know of, so none needs a display or changes
any global state. Save it with ``figure.savefig(path)``, or let a notebook show it.
"""

from cvxdag.plots.decompositions import attribution, variance_shares
from cvxdag.plots.dynamics import forecast, impulse_responses
from cvxdag.plots.matrices import against_truth, heatmaps
from cvxdag.plots.network import graph, unrolled
from cvxdag.plots.progress import convergence, penalty_path
from cvxdag.plots.recording_weights import recordings

__all__ = [
    "against_truth",
    "attribution",
    "convergence",
    "forecast",
    "graph",
    "heatmaps",
    "impulse_responses",
    "penalty_path",
    "recordings",
    "unrolled",
    "variance_shares",
]
