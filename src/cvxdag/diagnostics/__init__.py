"""Reasons to doubt a fit. Each names its columns and its remedy.

`before` and `after` run in every solve. `learn` adds the checks of `assumptions`, and `discover`
and the report those of `goodness_of_fit`. All read only the Gram matrix and the first rows. Most
need an effect that is both large and significant among all that were examined.
"""

import numpy as np

from cvxdag.core.findings import Finding
from cvxdag.diagnostics.associations import ResidualMoments, empty_graph, negative_effects
from cvxdag.diagnostics.collinearity import LinearDependence, collinear_columns, unequal_scales
from cvxdag.diagnostics.recordings import opposed_recordings
from cvxdag.diagnostics.stationarity import instability, trends
from cvxdag.diagnostics.white_noise import autocorrelated_residuals
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation

__all__ = ["after", "before"]


@np.errstate(all="ignore")
def before(problem: Formulation) -> list[Finding]:
    """Check the data: collinear columns, trends and unit roots, and very different scales."""
    design, dependence = problem.design, LinearDependence.of(problem.design)
    found = [
        *design.dataset.warnings,
        collinear_columns(design, dependence),
        trends(design),
        design._level_bias,
    ]
    return [finding for finding in [*found, unequal_scales(problem, dependence)] if finding]


@np.errstate(all="ignore")
def after(problem: Formulation, graph: Graph) -> list[Finding]:
    """Check a fit: missed negative effects, instability, autocorrelation and an empty graph."""
    if problem.link != "identity":
        text = (
            "the residuals and the stability of the fit were not checked, because under this score "
            "the prediction is not the series' mean"
        )
        return [Finding.of("unchecked", (), text)]
    if problem.design._panel:
        # The other checks read the residuals of one set of weights.
        return [finding for finding in [opposed_recordings(problem, graph)] if finding]
    moments = ResidualMoments.of(problem, graph)
    negative = negative_effects(problem, moments)
    unstable = instability(problem.design, graph, moments.B)
    found = [negative, unstable, autocorrelated_residuals(problem, graph)]
    return [finding for finding in [*found, empty_graph(problem, moments, negative)] if finding]
