"""Reasons to doubt a fit. Each names its columns and its remedy.

The checks read the Gram matrix and a bounded number of rows, so they cost little beside any fit.
Most need an effect that is both large and significant among all that were examined.
"""

import numpy as np

from cvxdag.core.findings import Finding
from cvxdag.diagnostics.associations import ResidualMoments, empty_graph, negative_effects
from cvxdag.diagnostics.geometry import Geometry, collinearity, scales
from cvxdag.diagnostics.serial import autocorrelation, instability, trends
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation

__all__ = ["after", "before"]

_UNCHECKED = (
    "the residuals and the stability of the fit were not checked, because under this score the "
    "prediction is not the series' mean"
)


@np.errstate(all="ignore")
def before(problem: Formulation) -> list[Finding]:
    """Check the data: collinear columns, trends and unit roots, and very different scales."""
    geometry = Geometry.of(problem.design)
    found = [collinearity(problem.design, geometry), trends(problem.design)]
    return [
        text
        for text in [*problem.design.dataset.warnings, *found, scales(problem, geometry)]
        if text
    ]


@np.errstate(all="ignore")
def after(problem: Formulation, graph: Graph) -> list[Finding]:
    """Check a fit: missed negative effects, instability, autocorrelation and an empty graph."""
    if problem.link != "identity":
        return [Finding.of("unchecked", (), _UNCHECKED)]
    leftovers = ResidualMoments.of(problem, graph)
    negative = negative_effects(problem, leftovers)
    found = [negative, instability(graph), autocorrelation(problem, graph, leftovers)]
    return [text for text in [*found, empty_graph(problem, leftovers, bool(negative))] if text]
