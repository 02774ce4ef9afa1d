"""Telling from a formulation's forms whether it is of this kind.

All terms are written as one cone program. It splits if no chain of cones and variables leads from
one target to another, so the test does not depend on how a term was spelt.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxdag.core.arrays import Ints
from cvxdag.model.compiler.affine import Affine
from cvxdag.model.convex.builder import OtherKind
from cvxdag.model.convex.cones import ConeProgram
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.convex.translation import Translation
from cvxdag.model.lasso.problem import joint_bounds
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.term_forms import TermForms

# The search holds a bound for every target and every set of causes.
MOST_SERIES = 20


def convex_problem(stated: TermForms) -> SeparableProblem | None:
    """Return the terms as one problem for each target, if they are of this kind."""
    design, N, forms = stated.design, stated.design.N, stated.forms
    parts = [form.lowered for form in forms if form.lowered]
    if N > MOST_SERIES or len(parts) < len(forms) or all(part.separable for part in parts):
        return None
    shifted = any(part.form.shift is not None for part in parts)
    reads_rows = any(form.needs_rows for form in forms)
    offset = design.intercept and (shifted or reads_rows)
    lower, upper = bounds = joint_bounds([part.form for part in parts], design.D)
    leaves, fits_scale = stated.compiler.leaves, stated.fits_scale
    try:
        written = Translation(design, leaves, bounds, fits_scale=fits_scale, offset=offset)
        for part in parts:
            written.add(part)
    except OtherKind:
        return None
    whole = written.builder.program()
    targets = [np.repeat(np.arange(N), design.D), *[np.arange(N)] * (fits_scale + offset)]
    if (owners := _owners(whole, np.concatenate(targets), N)) is None:
        return None
    of_column, of_row = owners
    whole = replace(whole, constant=whole.constant / N)
    variables = written.builder.variables
    starts = dict(zip(variables, np.cumsum([0, *(v.size for v in variables)]), strict=False))

    def place(x: Affine) -> Ints:
        return starts[next(iter(x.terms))] + np.arange(len(x))

    sizes = [
        x.terms[v].diagonal()
        for x in (written.scaled, written.precision, written.offset)
        for v in x.terms
    ]
    likelihoods = [part.form.weight for part in parts if part.form.likelihood]
    return ConvexProblem(
        design=design,
        lower=lower,
        upper=upper,
        programs=[whole.part(of_row == j, of_column == j) for j in range(N)],
        owners=of_column,
        sizes=np.concatenate(sizes),
        likelihood=float(sum(np.broadcast_to(weight, N).sum() for weight in likelihoods)),
        reads_rows=reads_rows,
        has_offset=offset,
        own={
            leaf.variable.id: place(x).reshape(leaf.variable.shape)
            for leaf, x in written.own.items()
        },
    )


def _owners(whole: ConeProgram, targets: Ints, N: int) -> tuple[Ints, Ints] | None:
    """Return the target of each variable and of each row, or None if something ties two targets.

    The first variables belong to the given `targets`. What touches no target goes to the first.
    """
    entries, n = whole.A.tocoo(), whole.A.shape[1]
    first_cone = N + n
    ends = (
        np.concatenate([targets, first_cone + whole.cones[entries.row]]),
        N + np.concatenate([np.arange(len(targets)), entries.col]),
    )
    nodes = first_cone + whole.cones[-1] + 1
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (nodes, nodes))
    count, labels = connected_components(graph, directed=False)
    if len(set(labels[:N])) < N:
        return None
    owner = np.zeros(count, dtype=np.int64)
    owner[labels[:N]] = np.arange(N)
    return owner[labels[N:first_cone]], owner[labels[first_cone + whole.cones]]
